"""The dates and other classes that SPSS, SAS and R keep as bare numbers."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.errors import DataWarning, InputError, warn

# The formats' names, without their widths. SPSS's WKDAY and MONTH are plain numbers.
_SPSS = re.compile(r"[AEJS]?DATE|MOYR|QYR|WKYR|DATETIME|YMDHMS")
_SAS_SECONDS = re.compile(
    r"DATE(TIME|AMPM)|DT[A-Z]+|MDYAMPM|NLDATM\w*|EURDFDT|(E|B|IS)8601(D[TNXZ]|LX)"
)
_SAS_DAYS = re.compile(
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|MMYY|YYMM|YYMMDD|YYQR?)[BCDNPS]?|YYQZ|YYMON|MON(NAME|TH|YY)|"
    r"JUL(DAY|IAN)|QTRR?|WEEK(DAT[EX]|DAY)|(YY)?WEEK[UVW]|WORDDAT[EX]|YEAR|NLDATE\w*|EURDF\w+|"
    r"(E|B|IS)8601DA|MINGUO|NENGO|HE?B?DATE|PDJUL[GI]"
)


def by_format(values: pd.Series, form: str, is_spss: bool) -> pd.Series:
    """Dates, if that is what the format shows. Pyreadstat knows only the commonest."""
    name = re.sub(r"[\d.]*$", "", form.upper())
    if is_spss:
        unit, origin = "s" if _SPSS.fullmatch(name) else "", "1582-10-14"
    else:
        unit = "s" if _SAS_SECONDS.fullmatch(name) else "D" if _SAS_DAYS.fullmatch(name) else ""
        origin = "1960-01-01"
    return pd.Series(_since(values, unit, origin), values.index) if unit else values


def _since(values: Any, unit: str, origin: str = "1970-01-01") -> np.ndarray:
    seconds = np.ma.filled(np.ma.asarray(values).astype(float), np.nan) * (
        86400 if unit == "D" else 1
    )
    known = abs(seconds) < 1e12  # R has infinite dates
    steps = np.where(known, seconds * 1e6, 0).round().astype("timedelta64[us]")
    return np.where(known, np.datetime64(origin, "us") + steps, np.datetime64("NaT", "us"))


def r_classes(notes: list[str]) -> dict[str, Callable[[Any, Mapping[str, Any]], Any]]:
    """What makes a column of each of R's classes, from its numbers and its attributes."""

    def days(values: Any, _: Mapping[str, Any]) -> np.ndarray:
        return _since(values, "D")

    def months(values: Any, _: Mapping[str, Any]) -> np.ndarray:
        counts = np.round(12 * (np.asarray(values, float) - 1970))
        starts = np.nan_to_num(counts).astype("datetime64[M]").astype("datetime64[us]")
        return np.where(np.isnan(counts), np.datetime64("NaT", "us"), starts)

    def local_times(values: Any, attributes: Mapping[str, Any]) -> np.ndarray:
        zone, times = str(next(iter(attributes.get("tzone", ())), "")), _since(values, "s")
        try:
            return (
                pd.DatetimeIndex(times, tz="UTC")
                .tz_convert(zone or "?")
                .tz_localize(None)
                .to_numpy()
            )
        except (KeyError, ValueError):
            text = (
                "A column of times has no known time zone, and is read in UTC, so a crash near "
                'midnight may fall on another day. In R, set its attr(x, "tzone").'
            )
        if text not in notes:
            notes.append(text)
            warn(text, DataWarning)
        return times

    def lists_of_times(values: Any, _: Mapping[str, Any]) -> None:
        raise InputError("it has a column of POSIXlt times. In R, apply as.POSIXct() to it.")

    def long_integers(values: Any, _: Mapping[str, Any]) -> Any:
        whole = np.ascontiguousarray(np.ma.getdata(values), np.float64).view(np.int64)
        return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)

    def durations(values: Any, attributes: Mapping[str, Any]) -> Any:
        notes.append(
            f"A column of durations is in {next(iter(attributes.get('units', ())), 'secs')}."
        )
        return values

    return {
        **dict.fromkeys(("Date", "yearmonth", "yearquarter", "yearweek"), days),
        **dict.fromkeys(("yearmon", "yearqtr"), months),
        **dict.fromkeys(("difftime", "ITime"), durations),
        "POSIXct": local_times,
        "POSIXlt": lists_of_times,
        "integer64": long_integers,
    }
