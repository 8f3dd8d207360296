"""The months' names and their short forms, in the languages of most European road statistics."""

from bayes_rs.tables.names import slug

_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar marz april mai juni juli august september oktober november dezember",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart april mei juni juli augustus september oktober november december",
    "januari februari mars april maj juni juli augusti september oktober november december",
    "styczen luty marzec kwiecien maj czerwiec lipiec sierpien wrzesien "
    "pazdziernik listopad grudzien",
)
_SPELLINGS = {
    (spelling, number)
    for language in _NAMES
    for number, name in enumerate(language.split(), start=1)
    for spelling in (name, name[:3], name[:4])
    if spelling != "jui"  # June or July
}
_MONTHS = dict(_SPELLINGS) | {
    "janner": 1,
    "mrz": 3,
    "mrt": 3,
    "marts": 3,
    "des": 12,
    "desember": 12,
}


def month_number(name: str) -> int | None:
    """
    >>> [month_number(name) for name in ("Feb", "März", "août", "paź", "total")]
    [2, 3, 8, 10, None]
    """
    return _MONTHS.get(slug(name))
