"""The part of a fit's table that goes into its file, which may be passed to others."""

from collections.abc import Collection

import pandas as pd

from bayes_rs.core.family import Family, columns_of, group_column
from bayes_rs.tables import provenance
from bayes_rs.tables.columns import DECIMAL_COMMAS, column_names, find_column, find_columns
from bayes_rs.tables.file_rows import FILE_ROWS
from bayes_rs.tables.placing import AT_POINT, POINT
from bayes_rs.tables.provenance import DATES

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
