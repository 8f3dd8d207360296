"""Save a fit, and open one of any format."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_rs.core.door import settlements_as_data, settlements_from_data
from bayes_rs.core.family import Family, columns_of, group_column
from bayes_rs.core.inference import Inference, Origin
from bayes_rs.core.old_formats import (
    from_format_1,
    under_earlier_rules,
    with_earlier_defaults,
    with_search_of_format_2,
    without_unused_options,
)
from bayes_rs.core.pointwise import ALL_DRAWS, arviz_tree
from bayes_rs.core.specification import from_dict
from bayes_rs.deferred import xr
from bayes_rs.engine.sampling.trace import Trace
from bayes_rs.errors import FitWarning, InputError, listing, warn
from bayes_rs.io.writing import Destination, fingerprint, is_sealed, seal
from bayes_rs.tables import provenance
from bayes_rs.tables.columns import DECIMAL_COMMAS, column_names, find_column, find_columns
from bayes_rs.tables.placing import AT_POINT, POINT
from bayes_rs.tables.provenance import DATES, FILE_ROWS, SETTLEMENTS, check_letters
from bayes_rs.tables.shapes import geo, geometry_columns

# The part of a fit's table that goes into its file, which may be passed to others.

# The columns that analyses take without being told.
_FOR_ANY_MODEL = {"population"}
_FOR_SITES = {"route", "begin", "end", "length", POINT, AT_POINT}
_ATTRS = (
    "source",
    "simulated",
    DECIMAL_COMMAS,
    provenance.LABELS,
    provenance.LEFT_OUT,
    provenance.PART_PERIODS,
    provenance.INPUTS,
)


def kept_table(model: Family, table: pd.DataFrame, keep: Collection[str] = ()) -> pd.DataFrame:
    """Return the columns that the model and its analyses use, and those in `keep`.

    No other cell is left: not in the index, among a column's unused categories, or in `attrs`.
    """
    names = column_names(table)
    defaults = _FOR_ANY_MODEL if model.is_series else _FOR_ANY_MODEL | _FOR_SITES
    wanted = {column.name for column in find_columns(table, columns_of(model)).values()}
    wanted |= {name for name in names if str(name).strip().lower() in defaults}
    wanted |= {name for name in names if str(name) in table.attrs.get(provenance.KEPT, ())}
    wanted |= {find_column(table, name).name for name in keep}
    wanted |= set(geometry_columns(table)[:1])  # for its maps

    kept = table.loc[:, [name in wanted for name in table.columns]]
    index_names_the_sites = not model.is_series and not group_column(model)
    numbers_the_rows = table.index.names == [None] and table.index.dtype.kind == "i"
    if not (index_names_the_sites or numbers_the_rows):
        unused = [i for i, name in enumerate(table.index.names) if name not in wanted]
        kept = kept.reset_index(unused, drop=True) if unused else kept
    for name in kept.select_dtypes("category"):
        kept[name] = kept[name].cat.remove_unused_categories()
    if isinstance(kept.index, pd.CategoricalIndex):
        kept.index = kept.index.remove_unused_categories()

    facts = table.attrs
    attrs = {key: facts[key] for key in _ATTRS if key in facts}
    if "notes" in facts:
        attrs["notes"] = provenance.notes_about(kept)
    if DATES in facts:
        attrs[DATES] = {name: about for name, about in facts[DATES].items() if name in wanted}
    if FILE_ROWS in facts:
        checks = {name: text for name, text in facts[FILE_ROWS]["checks"].items() if name in wanted}
        attrs[FILE_ROWS] = facts[FILE_ROWS] | {"checks": checks}
    if len(wanted) < len(names) or provenance.KEPT in facts:
        attrs[provenance.KEPT] = [str(name) for name in column_names(kept)]
    kept.attrs = attrs
    return kept


# A fit as one netCDF file, with no pickle in it. docs/saved-fits.md describes the format.

FORMAT_VERSION = 4
_FIRST_SEALED_FORMAT = 4


def is_saved_fit(path: Path) -> bool:
    """Return True for a fit that is as we wrote it. Those of earlier formats have no seal."""
    import h5py

    try:  # as a stream, since HDF5 refuses a path that ArviZ holds open in another way
        with path.open("rb") as stream, h5py.File(stream) as file:
            version = np.max(file.attrs.get("bayes_rs_format", FORMAT_VERSION))
    except OSError:
        return False
    return version < _FIRST_SEALED_FORMAT or is_sealed(path)


def save(inference: Inference, destination: Destination, keep: Collection[str] = ()) -> None:
    import h5netcdf

    denominators = [equation.rows.kind.column for equation in inference.equations.values()]
    table = kept_table(inference.model, inference.data, [*keep, *filter(None, denominators)])
    if table.shape != inference.data.shape:  # its own file may be the only copy of the rest
        destination = replace(destination, inputs=[*destination.inputs, inference.opened_from])
    destination.check()
    tree = arviz_tree(inference, compact=True)
    tree["table"] = xr.DataTree(_pack(table))
    tree.attrs = {
        "bayes_rs_format": FORMAT_VERSION,
        "sampled_in_format": inference.origin.format if inference.origin else FORMAT_VERSION,
        "model": json.dumps(
            inference.origin.model if inference.origin else inference.model.to_dict()
        ),
        "extended": int(inference.extended),
        "settlements": json.dumps(settlements_as_data(inference.table)),
        "seed": str(inference.seed),
        "versions": json.dumps(dict(inference.versions)),
    }
    if (search := inference.model.search_results(inference.rows)) is not None:
        tree.attrs["found"] = json.dumps(search)
    # Built in memory: HDF5 does not recover from a full disk, and can take Python down with it.
    contents = io.BytesIO()
    with h5netcdf.File(contents, "w") as file:
        for node in tree.subtree:
            # The file is ours alone. Xarray's own lock would go through a Dask scheduler, if any.
            store = xr.backends.H5NetCDFStore(file, node.path.strip("/") or None, "w", lock=False)
            node.to_dataset(inherit=False).dump_to_store(store)
    contents.seek(0, io.SEEK_END)
    contents.write(seal(contents.getbuffer()))
    destination.write(contents.getbuffer())


def _pack(table: pd.DataFrame) -> xr.Dataset:
    """Return the table as the bytes of a Parquet file, which keeps its types and index."""
    import pyarrow

    def storable(values: pd.Series) -> pd.Series:
        if values.dtype.name == "geometry":
            return geo().GeoSeries(values).to_wkb()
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
    projections = {name: table[name].array.crs for name in geometry_columns(table)}
    names["shapes"] = [[name, crs and crs.to_wkt()] for name, crs in projections.items()]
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
    for name, crs in names.get("shapes", [])[::-1]:
        table[name] = geo().GeoSeries.from_wkb(table[name], crs=crs)
        table = geo().GeoDataFrame(table, geometry=name)
    table.index.names, table.attrs = names["index"], names["attrs"]
    if "sample" in (rows := table.attrs.get(FILE_ROWS, {})):  # format 3 held the cells themselves
        rows["checks"] = {name: check_letters(cells) for name, cells in rows.pop("sample").items()}
    return table


def open_saved(path: str | os.PathLike[str]) -> Inference:
    """Read a saved fit of any format."""
    name = path = os.path.expanduser(path)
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
        inference = _restore(tree)
        parts = inference.equations.values()
        lacking = [name for part in parts for name in part.priors if name not in part.posterior]
    except InputError as error:
        raise InputError(f"{name} holds a model that this bayes_rs cannot use. {error}") from error
    except Exception as error:
        raise InputError(damaged) from error
    if lacking:
        raise InputError(
            f"{name} has no draws of {listing(lacking)}, which its model now has. Fit it again."
        )
    for text in inference.faults:
        warn(text, FitWarning)
    return replace(inference, opened_from=fingerprint(path))


def _restore(tree: xr.DataTree) -> Inference:
    saved, data = json.loads(tree.attrs["model"]), unpack(tree["table"].to_dataset())
    seed, versions = int(tree.attrs["seed"]), json.loads(tree.attrs["versions"])
    whole = tree.children.get(ALL_DRAWS, tree).children
    stats = whole["sample_stats"].to_dataset() if "sample_stats" in whole else xr.Dataset()
    trace, stored = Trace(whole["posterior"].to_dataset(), stats), tree.drop_nodes("table")
    sampled_in = int(tree.attrs.get("sampled_in_format", tree.attrs["bayes_rs_format"]))
    if "settlements" in tree.attrs:
        data.attrs[SETTLEMENTS] = settlements_from_data(json.loads(tree.attrs["settlements"]))
    if sampled_in == 1:
        inference = from_format_1(saved, data, trace, seed, versions, stored)
    else:
        origin, options = None, saved
        if sampled_in < 4:
            origin = Origin(sampled_in, saved, under_earlier_rules(data), ())
            options = with_earlier_defaults(saved)
        extended = bool(tree.attrs["extended"])
        inference = Inference(
            from_dict(without_unused_options(options)),
            data,
            trace,
            seed,
            versions,
            origin,
            extended,
            stored,
        )
    if "found" in tree.attrs:
        return replace(inference, saved_search=json.loads(tree.attrs["found"]))
    return with_search_of_format_2(inference)
