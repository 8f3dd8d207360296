"""A fit as one netCDF file, with no pickle in it. docs/saved-fits.md describes the format."""

from __future__ import annotations

import contextlib
import io
import json
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_rs.core.family import Searches
from bayes_rs.core.inference import Inference
from bayes_rs.core.pointwise import arviz_tree
from bayes_rs.deferred import xr
from bayes_rs.errors import InUse

FORMAT_VERSION = 3


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path that takes the place of `path` only once it has been written in full."""
    final = Path(path).resolve()
    temporary = final.with_name(f".{secrets.token_hex(8)}.part")
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if final.is_file():
            temporary.chmod(final.stat().st_mode)
        try:
            os.replace(temporary, final)
        except PermissionError:
            raise InUse.of(final) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def save(inference: Inference, path: str | os.PathLike[str]) -> None:
    import h5netcdf

    tree = arviz_tree(inference, compact=True)
    tree["table"] = xr.DataTree(_pack(inference.data))
    tree.attrs = {
        "bayes_rs_format": FORMAT_VERSION,
        "sampled_in_format": 1 if inference.origin else FORMAT_VERSION,
        "model": json.dumps(
            inference.origin.model if inference.origin else inference.model.to_dict()
        ),
        "extended": int(inference.extended),
        "seed": str(inference.seed),
        "versions": json.dumps(dict(inference.versions)),
    }
    if isinstance(inference.model, Searches):
        tree.attrs["found"] = json.dumps(inference.model.found_in(inference.rows))
    # Built in memory: HDF5 does not recover from a full disk, and can take Python down with it.
    contents = io.BytesIO()
    with h5netcdf.File(contents, "w") as file:
        for node in tree.subtree:
            # The file is ours alone. Xarray's own lock would go through a Dask scheduler, if any.
            store = xr.backends.H5NetCDFStore(file, node.path.strip("/") or None, "w", lock=False)
            node.to_dataset(inherit=False).dump_to_store(store)
    with replacing(path) as temporary:
        temporary.write_bytes(contents.getbuffer())


def _pack(table: pd.DataFrame) -> xr.Dataset:
    """The table as the bytes of a Parquet file, which keeps its types and index."""
    import pyarrow

    def storable(values: pd.Series) -> pd.Series:
        if isinstance(getattr(values.dtype, "categories", None), pd.IntervalIndex):  # from pd.cut
            return values.cat.rename_categories(str)
        try:
            pyarrow.array(values)
        except (pyarrow.ArrowException, OverflowError):  # a mixture, such as text and numbers
            return values.astype(object).map(str, na_action="ignore")
        return values

    columns = {str(i): storable(table.iloc[:, i]).array for i in range(table.shape[1])}
    index = table.index if table.index.dtype != object or table.index.nlevels > 1 else None
    if index is None:
        index = pd.Index(storable(table.index.to_series()), name=table.index.name)
    anonymous = index.set_names([f"level {i}" for i in range(index.nlevels)])
    contents = pd.DataFrame(columns, index=anonymous).to_parquet()
    names = {"columns": list(table.columns), "index": list(index.names), "attrs": table.attrs}
    return xr.Dataset(
        {
            "parquet": ("byte", np.frombuffer(contents, np.uint8)),
            "names": ("letter", np.frombuffer(json.dumps(names, default=str).encode(), np.uint8)),
        }
    )


def unpack(stored: xr.Dataset) -> pd.DataFrame:
    table = pd.read_parquet(io.BytesIO(stored["parquet"].to_numpy().tobytes()))
    names = json.loads(stored["names"].to_numpy().tobytes())
    table.columns = [tuple(name) if isinstance(name, list) else name for name in names["columns"]]
    table.index.names, table.attrs = names["index"], names["attrs"]
    return table
