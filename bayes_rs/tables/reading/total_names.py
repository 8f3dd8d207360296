"""The words for a total, in the languages whose months can be read."""

import re

WORDS = (
    "(grand |sub-?|sous-)?total(es?|s|t)?|sum|summa|totaa?l|ensemble|i alt|"
    "(ins|zusammen|)ge?samt(summe)?|zusammen|(zwischen|jahres)?summe|og[oó][lł]em|razem|suma|"
    "합계|총계|合計|合计"
)
TOTAL = rf"^({WORDS})( |:|$)| ({WORDS})$"


def is_total(text: object) -> bool:
    return bool(re.search(TOTAL, str(text), re.IGNORECASE))
