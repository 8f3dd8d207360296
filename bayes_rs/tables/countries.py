"""Which country a code or a name stands for."""

import functools
import importlib.resources
import re
from collections.abc import Collection, Iterable, Mapping

import pandas as pd

from bayes_rs.tables.names import signs, slug

# Codes that country-converter's table lacks.
_CODES = {"el": "GRC", "uk": "GBR", "xk": "XKX"}
# Former and informal names, and names that are one country's only by custom.
_OTHER_NAMES = {
    "BRN": ["Brunei"], "CIV": ["Ivory Coast"], "CPV": ["Cape Verde"], "FSM": ["Micronesia"],
    "COD": ["Congo Kinshasa", "Zaire"], "COG": ["Congo", "Congo Brazzaville"],
    "GBR": ["United Kingdom of Great Britain and Northern Ireland", "U.K."],
    "KOR": ["Korea", "Korea South"], "LAO": ["Lao PDR"], "MAC": ["Macao"], "MMR": ["Burma"],
    "MKD": ["Macedonia", "Macedonia FYR", "FYROM", "former Yugoslav Republic of Macedonia"],
    "NLD": ["Holland"], "PSE": ["West Bank and Gaza"], "SWZ": ["Swaziland"], "TLS": ["East Timor"],
    "TUR": ["Turkey"], "TWN": ["Chinese Taipei", "Taiwan Province of China"],
    "USA": ["U.S.", "U.S.A."], "VAT": ["Holy See"], "VNM": ["Viet Nam"],
    "HKG": ["Hong Kong SAR China", "Hong Kong China"],
    "VIR": ["Virgin Islands U.S.", "US Virgin Islands"],
}  # fmt: skip
_ABBREVIATIONS = {
    "rep": "republic", "dem": "democratic", "st": "saint", "fed": "federated", "sts": "states",
    "macau": "macao",
}  # fmt: skip
_FILLERS = {"the", "of", "and", "s"}
# Words that say how a country is governed, and never which part of it is meant.
_FORMS_OF_STATE = {
    "republic", "kingdom", "federal", "federation", "islamic", "plurinational",
    "bolivarian", "principality", "arab", "rb", "sar",
}  # fmt: skip
_FOOTNOTE = re.compile(r"\s*(\(until .*\)|\*+|\(\w\)|\d/?|\[\w\]|[¹²³⁴⁵⁶⁷⁸⁹])$")
_AGGREGATE = re.compile(
    r"^(eu|ea|eea|efta|oecd|g7|g20|wld|euu|emu)[\s_-]*(\d|$|total)|\b(union|area|world|income|countries|"
    r"states$|total|members|dividend|ibrd|ida|oecd|baltics|asia|saharan|classified|situations|"
    r"latin america|north america|middle east|africa (eastern|western))\b",
    re.IGNORECASE,
)
_OF_COUNTRIES = re.compile(r"countr|^geo|^iso|ref_area|location|nation|pays|pais|paese")
_OF_REGIONS = re.compile(r"state|canton|region|provinc|county|district|site|road|user")


def _words(name: str) -> frozenset[str]:
    return frozenset(_ABBREVIATIONS.get(word, word) for word in slug(name).split("_")) - _FILLERS


@functools.cache
def _countries() -> pd.DataFrame:
    # Its table is read directly: CountryConverter() fails on the empty cells under pandas 3.
    path = importlib.resources.files("country_converter") / "country_data.tsv"
    with path.open(encoding="utf-8") as file:
        table = pd.read_csv(file, sep="\t", dtype=str, keep_default_na=False)
    return table[(table["obsolete"] == "") & (table["ISO3"] != "")]


def country_name(code: str) -> str | None:
    """Return the short English name of the country that has that code.

    >>> country_name("EL"), country_name("GBR")
    ('Greece', 'United Kingdom')
    """
    names = _countries().loc[_countries()["ISO3"] == exact_code(code), "name_short"]
    return names.iloc[0] if len(names) else None


@functools.cache
def _known() -> tuple[dict[str, str], dict[frozenset[str], str]]:
    """Return countries by their codes and names, and by the words of their names in any order."""
    table = _countries()
    exact: dict[str, str] = {}
    by_words = {}
    for column in ("name_official", "name_short", "ISO3", "ISO2"):
        for names, code in zip(table[column].astype(str), table["ISO3"], strict=True):
            exact |= {slug(name): code for name in names.split("|") if slug(name)}
            if column.startswith("name"):
                by_words[_words(names)] = code
    by_words |= {_words(name): code for code, names in _OTHER_NAMES.items() for name in names}
    return exact | _CODES, by_words


def are_countries(names: Collection[str], column: object) -> bool:
    """Return True if the column's name says so, or every name surely is one. CA may be a state."""
    if _OF_COUNTRIES.search(slug(column)):
        return any(map(country_code, names))
    sure = len(names) >= 3 and all(len(name) > 2 and country_code(name) for name in names)
    return sure and not _OF_REGIONS.search(slug(column))


def is_aggregate(name: str) -> bool:
    return not country_code(name) and bool(_AGGREGATE.search(name.replace("_", " ")))


def exact_code(name: str) -> str | None:
    return _known()[0].get(slug(name)) if not signs(name) else None


@functools.lru_cache(maxsize=10_000)
def country_code(name: str) -> str | None:
    """Return the ISO 3166 three-letter code. Every word of the name must be accounted for.

    >>> [country_code(name) for name in ("DE", "Germany", "EL", "Korea, Rep.", "Lower Austria")]
    ['DEU', 'DEU', 'GRC', 'KOR', None]
    """
    if code := exact_code(name):
        return code
    plain, by_words = _FOOTNOTE.sub("", name), _known()[1]
    if len(plain) <= 3:  # DE1 is a region, and not DE with a footnote
        return None
    words = _words(plain)
    return by_words.get(words) or by_words.get(words - _FORMS_OF_STATE)


def country_codes(names: Iterable[str], given: Mapping[str, str]) -> dict[str, str | None]:
    """Return each name's code.

    A country that one name gives exactly is not also matched by another.
    """
    names = list(names)
    regions = _codes_of_regions([name for name in names if name not in given])
    certain = {
        name: given.get(name) or (None if name in regions else exact_code(name)) for name in names
    }
    taken = set(certain.values())
    return {
        name: code
        or (None if name in regions or country_code(name) in taken else country_code(name))
        for name, code in certain.items()
    }


def _codes_of_regions(names: list[str]) -> set[str]:
    """Return the two-letter names, if their like are no countries: SA beside NSW and Vic."""
    pairs = {name for name in names if len(name) == 2}
    alike = [name for name in names if name.isalpha() and len(name) <= 3 and not is_aggregate(name)]
    # Eurostat's regions begin with their country's code, as DEA does.
    alike = [name for name in alike if name in pairs or name[:2] not in pairs]
    alike = alike if len(alike) > 2 else [name for name in names if not is_aggregate(name)]
    unknown = sum(not country_code(name) for name in alike)
    return pairs if unknown > max(len(alike) / 4, 1) else set()
