"""The tables and studies that ship with the package."""

from pathlib import Path

import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.errors import InputError, suggest

_PACKAGE = Path(__file__).parent.parent
# A wheel holds the folder inside the package; a checkout holds it beside the package.
FOLDER = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent / "data"


@checked
def load_dataset(name: str | None = None) -> pd.DataFrame:
    """A bundled table. Those with `simulated` in their name are not real observations.

    Args:
        name: Which one. With none, the result lists them.

    Returns:
        The table.

    Examples:
        >>> import bayes_rs as brs
        >>> brs.load_dataset("uk_seatbelts").shape
        (192, 9)
        >>> "us_states" in brs.load_dataset().index
        True
    """
    names = sorted(path.stem for path in FOLDER.glob("*.csv"))
    if name is None:
        return pd.DataFrame(map(_outline, names), pd.Index(names, name="name"))
    if name not in names:
        raise InputError(f"There is no bundled dataset {name!r}. {suggest(name, names)}")
    table = pd.read_csv(FOLDER / f"{name}.csv")
    if "date" in table:
        table["date"] = pd.to_datetime(table["date"])
    table.attrs.update(source=name, simulated="simulated" in name)
    return table


def _outline(name: str) -> dict[str, object]:
    table = load_dataset(name)
    return {"rows": len(table), "simulated": table.attrs["simulated"], "columns": ", ".join(table)}
