"""Which country a code or a name stands for."""

import functools
import importlib.resources
import re

import pandas as pd

from bayes_rs.tables.columns import slug

# Codes and names that country-converter's tables lack.
_OTHERS = {
    "el": "GRC",
    "uk": "GBR",
    "xk": "XKX",
    "turkiye": "TUR",
    "holland": "NLD",
    "great_britain": None,
}
_AGGREGATE = re.compile(
    r"^(eu|ea|eea|efta|oecd|g7|g20|wld|euu|emu)[\s_-]*(\d|$|total)|\b(union|area|world|income|countries|"
    r"states$|total|members|dividend|ibrd|ida|oecd|baltics|asia|saharan|classified|situations|"
    r"latin america|north america|middle east|africa (eastern|western))\b",
    re.IGNORECASE,
)


@functools.cache
def _known() -> tuple[dict[str, str | None], list[tuple[re.Pattern[str], str]]]:
    # Its table is read directly: CountryConverter() fails on the empty cells under pandas 3.
    path = importlib.resources.files("country_converter") / "country_data.tsv"
    with path.open(encoding="utf-8") as file:
        table = pd.read_csv(file, sep="\t", dtype=str, keep_default_na=False)
    table = table[(table["obsolete"] == "") & (table["ISO3"] != "")]
    exact: dict[str, str | None] = {}
    for column in ("name_official", "name_short", "ISO3", "ISO2"):
        for names, code in zip(table[column].astype(str), table["ISO3"], strict=True):
            exact |= {slug(name): code for name in names.split("|") if slug(name)}
    patterns = [
        (re.compile(p, re.IGNORECASE), code)
        for p, code in zip(table["regex"], table["ISO3"], strict=True)
    ]
    return exact | _OTHERS, patterns


def is_aggregate(name: str) -> bool:
    return slug(name) not in _known()[0] and bool(_AGGREGATE.search(name.replace("_", " ")))


@functools.lru_cache(maxsize=10_000)
def country_code(name: str) -> str | None:
    """The ISO 3166 three-letter code.

    >>> [country_code(name) for name in ("DE", "DEU", "Germany", "EL", "NA", "EU27_2020")]
    ['DEU', 'DEU', 'DEU', 'GRC', 'NAM', None]
    """
    exact, patterns = _known()
    plain = re.sub(r"\s*\(.*\)|\*+$", "", name) if name.endswith("*") or "until" in name else name
    if slug(plain) in exact:
        return exact[slug(plain)]
    if len(plain) <= 3 or len(plain) > 80 or is_aggregate(name):
        return None
    matches = {code for pattern, code in patterns if pattern.search(plain)}
    return matches.pop() if len(matches) == 1 else None
