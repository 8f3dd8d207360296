"""Join figures from different sources into one table by country and year."""

import inspect
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.io.read_table import multiplier_column, powers_of_ten, read_table
from bayes_rs.tables.axis import YEARS
from bayes_rs.tables.columns import as_names, as_numbers, row_locator
from bayes_rs.tables.countries import are_countries, country_codes, exact_code, is_aggregate
from bayes_rs.tables.names import find_name, slug
from bayes_rs.tables.periods import is_time_name
from bayes_rs.tables.provenance import INPUTS
from bayes_rs.tables.validation import read_rows, what_differs

_PLACE = re.compile(r"^geo|country|location|ref_area|^iso")
_SCALED = re.compile(r"(?i)(?<!per )\b(ths|mio|thousands?|millions?)(?![a-z])")

type PanelSource = str | os.PathLike[str] | Mapping[str, Any]


@checked
def read_panel(
    sources: Mapping[str, PanelSource], *, countries: Mapping[str, str] | None = None
) -> pd.DataFrame:
    r"""Return a table of `country` (ISO code), `year`, and one column from each source.

    It holds the countries and the span of years that all sources have. Within that span, a figure
    is kept though another source lacks that country's year. What did not match, gaps, flagged
    breaks and suspicious jumps are warned of, and kept in `table.attrs["notes"]`.

    Args:
        sources: For each column to make, a file or an address; or a mapping with `file` or `url`,
            any arguments of `read_table`, `multiply` for figures in thousands, and the names of its
            `country`, `time` and `value` columns if they are not found.
        countries: Codes for names that are not matched, such as {"West Germany": "DEU"}.

    Returns:
        A row for each country and year.

    Examples:
        >>> import bayes_rs as brs
        >>> from pathlib import Path
        >>> _ = Path("deaths.csv").write_text("country,2019,2020\nNorway,108,93")
        >>> brs.read_panel({"deaths": "deaths.csv"})["country"].tolist()
        ['NOR', 'NOR']
    """
    if not sources or {"country", "year"} & set(sources):
        raise InputError("Give one or more sources, under names other than 'country' and 'year'.")
    series, choices, findings, files, inputs = {}, [], [], [], []
    for name, source in sources.items():
        options: dict[str, Any] = dict(source) if isinstance(source, Mapping) else {"file": source}
        if ("file" in options) == ("url" in options):
            raise InputError(f"The source of {name!r} needs a `file` or a `url`.")
        location = options.pop("file" if "file" in options else "url")
        roles = {role: options.pop(role, None) for role in ("country", "time", "value")}
        factor = options.pop("multiply", None)
        if not isinstance(factor, int | float | np.number | None):
            raise InputError(f"For {name!r}, `multiply` must be a number, such as 1000.")
        if unknown := set(options) - set(inspect.signature(read_table).parameters):
            raise InputError(f"The source of {name!r} has an unknown key: {listing(unknown)}.")
        table = read_table(location, **options)
        try:
            values, notes = _by_country(table, name, roles, countries or {}, factor)
        except InputError as error:
            raise InputError(f"In {table.attrs['source']}, for {name!r}: {error}") from None
        series[name] = values
        files.append(table.attrs["source"])
        inputs += table.attrs.get(INPUTS, [])
        choices.append(" ".join([f"{name}, from {files[-1]}:", *table.attrs["notes"]]))
        findings += [f"{name}: {text}" for text in notes]

    joined = pd.DataFrame(
        {name: values["value"].dropna() for name, values in series.items()}
    ).sort_index()
    years = joined.dropna().reset_index("year")["year"].groupby("country").agg(["min", "max"])
    if years.empty:
        raise InputError(
            "No country has a year that is in every source. Check the files and filters."
        )
    for name in list(sources)[1:]:
        first = set(joined.iloc[:, 0].dropna().index.unique("country")) - set(years.index)
        if absent := sorted(
            first
            - set(joined.loc[joined.iloc[:, 0].notna(), name].dropna().index.unique("country"))
        ):
            findings.append(f"{name}: no figures for {listing(absent, 30)}, which are left out.")
    spans = [(country, year) for country, (a, b) in years.iterrows() for year in range(a, b + 1)]
    panel = joined.reindex(pd.MultiIndex.from_tuples(spans, names=["country", "year"]))
    # Where a country's deaths end early, a rate still needs the population of its own year.
    countries_of, years_of = (joined.index.get_level_values(key) for key in ("country", "year"))
    beyond = countries_of.isin(years.index) & ~joined.index.isin(panel.index)
    beyond &= (years["min"].min() <= years_of) & (years_of <= years["max"].max())
    for name in panel:
        flags = series[name]["flag"].reindex(panel.index).fillna(0) > 0
        for what, mask in (
            ("gaps", panel[name].isna()),
            ("flagged breaks", flags),
            ("suspicious jumps", _jumps(panel[name])),
        ):
            if mask.any():
                findings.append(
                    f"{name}: {what} at {listing((f'{c} {y}' for c, y in panel.index[mask]), 15)}."
                )
    if findings:
        warn("\n".join(findings), DataWarning)
    panel = pd.concat([panel, joined[beyond]]).sort_index().reset_index()
    panel.attrs = {"source": listing(files), "notes": findings + choices, INPUTS: inputs}
    return panel


def _by_country(
    table: pd.DataFrame,
    name: str,
    roles: Mapping[str, str | None],
    extra: Mapping[str, str],
    factor: Any,
) -> tuple[pd.DataFrame, list[str]]:
    """Return a source's `value`, and whether it has the `flag` of a break, by country and year."""
    words = [
        column
        for column in table
        if not pd.api.types.is_numeric_dtype(table[column]) and table[column].dtype.kind != "M"
    ]
    flags = [column for column in table if "flag" in slug(column) or slug(column) == "obs_status"]

    def codes(column: str) -> pd.Series:
        names = pd.Series(as_names(table[column]), table.index)
        return names.map(country_codes(names.dropna().unique(), extra))

    # Codes have one spelling and names have many, so a column of codes is the safer.
    shares = {
        c: codes(c).notna().mean() for c in words if c not in flags and table[c].nunique() <= 1000
    }
    likely = [c for c in shares if shares[c] > 0.8 * max(shares.values()) and shares[c] >= 0.3]
    # A constant code may be a unit: NR is "number" more often than Nauru.
    likely = [c for c in shares if shares[c] and _PLACE.search(slug(c))] or [
        c for c in likely if table[c].nunique() > 1 or table[c].str.len().max() > 3
    ]
    place = _column(
        table, "country", roles, sorted(likely, key=lambda c: table[c].str.len().mean())[:1]
    )
    time = _column(table, "time", roles, _times(table, place)[:1])
    figures = [c for c in table if c not in (*words, *flags, time, multiplier_column(table))]
    named = [c for c in table if slug(c) in (slug(name), "value", "obs_value") and c != place]
    if not set(named) & set(figures):  # as where `Value` has its bounds, beside `NumericValue`
        named = [c for c in figures if "value" in slug(c)] or named
    value = _column(table, "value", roles, named or figures)

    rows = read_rows(table, time=time, series=False)
    if rows.calendar != YEARS:
        unit = (
            rows.calendar.unit.replace("year", "financial year")
            if rows.calendar.per_year == 1
            else rows.calendar.unit
        )
        raise InputError(f"a panel is by calendar year, and {time!r} is by {unit}.")
    index = pd.MultiIndex.from_arrays([codes(place), rows.time], names=["country", "year"])
    matched, findings = codes(place).notna().to_numpy(), []
    repeated = index.duplicated(keep=False) & matched
    if repeated.any():
        example = "{} {}".format(*index[repeated][0])
        differences = what_differs(
            table.loc[repeated, [c for c in table if c not in (value, *flags)]], index[repeated]
        )
        raise InputError(f"there is more than one row for {example}. {differences}")
    pairs = dict(zip(as_names(table[place])[matched], codes(place)[matched], strict=True))
    if loose := [
        f"{n} as {code}" for n, code in pairs.items() if n not in extra and not exact_code(n)
    ]:
        findings.append(f"matched by a similar name: {listing(loose, 100)}.")
    others = (
        table.loc[~matched, list(dict.fromkeys([place, *likely]))]
        .dropna(subset=place)
        .drop_duplicates(place)
    )
    aggregate = np.array(
        [any(is_aggregate(str(cell)) for cell in row) for row in others.to_numpy()], bool
    )
    for which, text in (
        (aggregate, "aggregates set aside"),
        (~aggregate, "not matched to a country"),
    ):
        if which.any():
            findings.append(
                f"{text}: {listing(others[place][which], 12 if which is aggregate else 100)}."
            )
    short = [
        f"{name} as {code}" for name, code in pairs.items() if len(name) == 2 and name not in extra
    ]
    if short and (len(short) < len(pairs) / 2 or not are_countries(list(pairs), place)):
        findings.append(f"these codes are taken for countries: {listing(short, 100)}.")
    if (~aggregate).sum() >= len(pairs):
        taken = listing((f"{name} as {code}" for name, code in pairs.items()), 100)
        findings.append(f"most places are no country, so see that these are: {taken}.")
    value_flags = [
        f
        for f in flags
        if not slug(f).endswith("_flag") or slug(f) in (f"{slug(value)}_flag", "obs_flag")
    ]
    marks = [
        table[f].astype("str").str.fullmatch(r"(?i)[a-z]{0,2}b[a-z]{0,2}|break.*")
        for f in value_flags
    ]
    broken = np.any(marks, axis=0) if marks else np.zeros(len(table), bool)
    values = as_numbers(table[value], row_locator(table))
    values = values * _multipliers(table, factor, findings)
    return pd.DataFrame({"value": values, "flag": broken.astype(float)}, index)[matched], findings


def _times(table: pd.DataFrame, place: str) -> list[str]:
    """Return the columns that may hold the years. The day that a row was loaded comes last."""
    names = [
        name
        for name, column in table.items()
        if column.notna().all()
        if is_time_name(name)
        or (
            re.search("time|year", slug(name))
            and column.dtype.kind == "i"
            and column.between(1800, 2200).all()
        )
    ]
    changes = {name: table.groupby(place)[name].nunique().max() > 1 for name in names}
    return sorted(names, key=lambda name: (not changes[name], table[name].dtype.kind == "M"))


def _multipliers(table: pd.DataFrame, factor: Any, findings: list[str]) -> Any:
    """Return the user's `factor`, or else the table's own."""
    column = multiplier_column(table)
    if factor is not None:
        if column and table[column].nunique() > 1:
            raise InputError(f"{column!r} differs between rows, so leave `multiply` out.")
        return factor
    powers = powers_of_ten(table[column]) if column else np.zeros(1)
    if powers.any():
        factors = listing(f"{10.0**power:,g}" for power in np.unique(powers))
        findings.append(f"multiplied by {factors}, as {column!r} says of each row.")
        return 10.0**powers
    units = [note for note in table.attrs["notes"] if note.startswith("The unit is given")]
    units += [str(unit) for c in table if slug(c).startswith("unit") for unit in table[c].unique()]
    if scaled := [match[0] for unit in units if (match := _SCALED.search(unit))]:
        findings.append(f"its unit is {scaled[0]!r}, and is left so. Give `multiply` to change it.")
    return 1


def _column(
    table: pd.DataFrame, role: str, roles: Mapping[str, str | None], candidates: list[str]
) -> Any:
    if (given := roles[role]) is not None:
        return find_name(str(given), list(table))
    if len(candidates) != 1:
        raise InputError(
            f"it is not clear which column is the {role}. "
            f"Name it as `{role}`: {listing(candidates or table, 12)}."
        )
    return candidates[0]


def _jumps(values: pd.Series) -> pd.Series:
    """Return the changes that are far beyond the country's usual ones, and beyond chance."""
    change = np.log(values.where(values > 0)).groupby("country").diff()
    excess = abs(change - change.groupby("country").transform("median"))
    usual = 1.48 * excess.groupby("country").transform("median")
    chance = np.sqrt(2 / values).where(values % 1 == 0, 0)
    return excess > np.maximum(np.maximum(5 * usual, 4 * chance), 0.06)
