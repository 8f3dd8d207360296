"""What a column's name says of it, in the languages whose months can be read."""

import re
from collections.abc import Iterable

from bayes_rs.tables.names import slug

PARTS = {
    "year": (
        "year", "yr", "jahr", "annee", "an", "ano", "anyo", "anno", "jaar", "rok", "ar", "aar",
    ),
    "month": (
        "month", "mon", "monat", "mois", "mes", "mese", "maand", "miesiac", "manad", "maned",
        "maaned",
    ),
    "quarter": ("quarter", "qtr", "quartal", "trimestre", "kwartaal", "kwartal", "kvartal"),
    "day": ("day", "day_of_month", "tag", "jour", "dia", "giorno", "dag", "dzien"),
}  # fmt: skip
_DATE = {"date", "datum", "dato", "fecha", "data", "period", "time", "time_period", "year_month"}
_CODES = (
    "id|code|codes|cod|codigo|codice|kod|key|num|no|nr|ref|index|zip|postcode|plz|fips|insee|ags|"
    "nuts|state|county|region|district|province|municipality|city|u?land|u?regbez|u?kreis|"
    "u?gemeinde|dep|com|road|route|site|station|segment|section|type|class|hrmn|time"
)


def is_time_name(name: object) -> bool:
    words = slug(name)
    return words in (*PARTS["year"], *PARTS["month"], *_DATE) or words.endswith("_date")


def is_year_name(name: object) -> bool:
    return bool(set(slug(name).split("_")) & set(PARTS["year"]))


def is_code_name(name: object) -> bool:
    return bool(re.search(rf"(^|_)({_CODES})(_|$)|(code|[^aeiou]id)$", slug(name)))


def is_place_name(name: object) -> bool:
    """Return True for a name such as `route` or `ward_no`, but not `route_length`."""
    return bool(re.search(rf"(^|_)({_CODES}|ward|zone)s?$(?<!time)(?<!index)", slug(name)))


def may_hold_instants(name: object) -> bool:
    """Return True for the name of a time, or one such as `ReportDate` or `timestamp`."""
    return is_time_name(name) or bool(re.search("date|datum|fecha|timestamp", slug(name)))


def date_parts(names: Iterable[str]) -> dict[str, str]:
    """The columns of a date's parts. Their names may share an affix, as in crash_year or UMONAT."""
    found: dict[str, dict[str, str]] = {"": {}}
    for name in names:
        plain = slug(name)
        for part, words in PARTS.items():
            for word in words:
                for affix in (plain.removeprefix(word), plain.removesuffix(word)):
                    if affix != plain and (not affix or len(word) > 2) and affix not in ("s", "ly"):
                        found.setdefault(affix.strip("_"), {}).setdefault(part, name)
    dated = [own for own in found.values() if "year" in own and {"month", "quarter"} & set(own)]
    return dated[0] if dated else {}
