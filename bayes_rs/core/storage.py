"""A fit as one netCDF file, with no pickle in it. docs/saved-fits.md describes the format."""

from __future__ import annotations

import contextlib
import io
import json
import os
import secrets
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.core.deferred import xr
from bayes_rs.core.fit import Fit
from bayes_rs.core.migration import from_format_1
from bayes_rs.core.specification import from_dict
from bayes_rs.errors import FitWarning, InputError

FORMAT_VERSION = 2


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
        os.replace(temporary, final)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    import h5netcdf

    tree = fit.idata.copy()
    tree["table"] = xr.DataTree(_pack(fit.data))
    tree.attrs = {
        "bayes_rs_format": FORMAT_VERSION,
        "sampled_in_format": 1 if fit.origin else FORMAT_VERSION,
        "model": json.dumps(fit.origin.model if fit.origin else fit.model.to_dict()),
        "seed": str(fit.seed),
        "versions": json.dumps(fit.versions),
    }
    # Built in memory: HDF5 does not recover from a full disk, and can take Python down with it.
    contents = io.BytesIO()
    with h5netcdf.File(contents, "w") as file:
        for node in tree.subtree:
            # The file is ours alone. Xarray's own lock would go through a Dask scheduler, if any.
            store = xr.backends.H5NetCDFStore(file, node.path.strip("/") or None, "w", lock=False)
            node.to_dataset(inherit=False).dump_to_store(store)
    with replacing(path) as temporary:
        temporary.write_bytes(contents.getbuffer())


@checked
def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `fit.save` wrote. It does all that a fresh one does."""
    name = os.fspath(path)
    if not Path(path).is_file():
        raise InputError(f"There is no saved fit at {name}.")
    damaged = f"{name} is truncated or damaged, or is not a saved fit. Restore it, or fit again."
    try:
        with xr.open_datatree(Path(path).resolve(), engine="h5netcdf") as opened:
            tree = opened.load()
        version = int(tree.attrs["bayes_rs_format"])
    except Exception as error:  # HDF5 reports damage in many ways
        raise InputError(damaged) from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{name} was saved by a newer bayes_rs, in format version {version}; this one reads "
            f"up to version {FORMAT_VERSION}. Upgrade bayes_rs."
        )
    try:
        fit = _restore(tree)
    except InputError as error:
        raise InputError(f"{name} holds a model that this bayes_rs cannot use. {error}") from error
    except Exception as error:
        raise InputError(damaged) from error
    for text in fit.faults:
        warnings.warn(text, FitWarning, stacklevel=2)
    return fit


def _restore(tree: xr.DataTree) -> Fit:
    saved, data = json.loads(tree.attrs["model"]), _unpack(tree["table"].to_dataset())
    seed, versions = int(tree.attrs["seed"]), json.loads(tree.attrs["versions"])
    idata = tree.drop_nodes("table")
    idata.attrs = {}
    if int(tree.attrs.get("sampled_in_format", tree.attrs["bayes_rs_format"])) == 1:
        return from_format_1(saved, data, idata, seed, versions)
    posterior, stats = tree["posterior"].to_dataset(), tree["sample_stats"].to_dataset()
    return from_dict(saved).restore(data, posterior, stats, seed, versions=versions, idata=idata)


def _pack(table: pd.DataFrame) -> xr.Dataset:
    """The table as the bytes of a Parquet file, which keeps its types and index."""
    import pyarrow

    def storable(values: pd.Series) -> pd.Series:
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


def _unpack(stored: xr.Dataset) -> pd.DataFrame:
    table = pd.read_parquet(io.BytesIO(stored["parquet"].to_numpy().tobytes()))
    names = json.loads(stored["names"].to_numpy().tobytes())
    table.columns = [tuple(name) if isinstance(name, list) else name for name in names["columns"]]
    table.index.names, table.attrs = names["index"], names["attrs"]
    return table
