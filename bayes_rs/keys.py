"""The base of every table of a study file."""

from typing import Annotated, Any

import pydantic

type Period = Any
type Count = Annotated[int, pydantic.Field(strict=True, gt=0)]
type Whole = Annotated[int, pydantic.Field(strict=True, ge=0)]


class Keys(pydantic.BaseModel):
    """Its fields are the keys that the table may have. Any other is refused."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, defer_build=True)
