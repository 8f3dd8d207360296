"""Monthly regressors from annual or quarterly figures, and from the calendar."""

from typing import Literal

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.errors import InputError, listing, suggest
from bayes_rs.tables.axis import MONTHS, Months
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.validation import read_rows, refuse_duplicates


def _series(values: pd.Series, name: str, *units: str) -> Rows:
    table = pd.DataFrame({"period": values.index, name: values.to_numpy()})
    rows = read_rows(table, numbers=[name], time="period")
    if rows.calendar.unit not in units:
        raise InputError(
            f"`{name}` must be indexed by {' or '.join(units)}, not by {rows.calendar.unit}."
        )
    refuse_duplicates(rows, "period")
    return rows.in_time_order()


@checked
def to_monthly(
    annual: pd.Series, indicator: pd.Series | None = None, *, keep: Literal["sum", "mean"] = "sum"
) -> pd.Series:
    """Return the smoothest monthly series that keeps each given figure, by Denton's method.

    Args:
        annual: Figures indexed by year, or by quarter.
        indicator: A monthly series whose movements the result should follow, such as fuel sales.
        keep: "sum" for a flow, such as distance driven; "mean" for a stock or a share.

    Returns:
        A Series, indexed by each month's first day.

    Examples:
        >>> import bayes_rs as brs
        >>> import pandas as pd
        >>> round(brs.to_monthly(pd.Series({2000: 120.0, 2001: 240.0})).loc["2001"].sum())
        240
    """
    from statsmodels.tsa.interp.denton import dentonm

    rows = _series(annual, "annual", "year", "quarter", "half-year")
    axis, first, last = rows.calendar, rows.time[0], rows.time[-1]
    if absent := sorted(set(range(first, last + 1)) - set(rows.time[~rows.missing("annual")])):
        raise InputError(
            f"`annual` has no figure for {listing(map(axis.text, absent))}. Fill it in, or cut "
            "the series."
        )
    if not isinstance(axis, Months):
        raise InputError(
            "`annual` is by financial year, and its labels do not say in which month that begins. "
            "Index it by pandas periods, such as pd.period_range('2005', '2020', freq='Y-MAR')."
        )
    if axis.dated and (axis.dated.month, axis.dated.day) not in ((1, 1), (12, 31)):
        raise InputError(
            f"The years of `annual` are dated {axis.dated:%d %B}, and may be financial ones. Index "
            "them by the year alone, or by pandas periods, such as those of freq='Y-MAR'."
        )
    months = np.arange(axis.size * first, axis.size * (last + 1)) + axis.phase - axis.lead
    pattern = np.ones(len(months))
    if indicator is not None:
        given = _series(indicator, "indicator", "month")
        pattern = pd.Series(given.columns["indicator"], given.time).reindex(months).to_numpy()
        if lacking := [MONTHS.text(month) for month in months[~(pattern > 0)]]:
            raise InputError(f"`indicator` needs a value above 0 for {listing(lacking)}.")
    totals = rows.columns["annual"] * (axis.size if keep == "mean" else 1)
    values = dentonm(pattern / pattern.mean(), totals, freq="other", k=axis.size)
    return pd.Series(values, pd.Index(MONTHS.labels(months), name="date"), name=annual.name)


@checked
def calendar_days(
    start: object, end: object, country: str, region: str | None = None
) -> pd.DataFrame:
    """Return each month's working days, weekend days, and public holidays that fall on other days.

    A Saturday that is worked in return for a day off is a working day.

    Args:
        start: The first month or year.
        end: The last.
        country: An ISO code, such as "ES".
        region: One of its subdivisions.

    Returns:
        A row for each month.

    Examples:
        >>> import bayes_rs as brs
        >>> brs.calendar_days("2021-12", "2021-12", "ES")
                date  working_days  weekend_days  public_holidays
        0 2021-12-01            21             8                2
    """
    import holidays

    first, last = MONTHS.locate(start), MONTHS.locate(end, end=True)
    if last < first:
        raise InputError(f"`end`, {end!r}, is before `start`, {start!r}.")
    days = pd.date_range(*MONTHS.labels(np.array([first, last + 1])), inclusive="left")
    supported = holidays.list_supported_countries()
    if country not in supported:
        raise InputError(f"No holidays are known for {country!r}. Give an ISO code, such as 'ES'.")
    if region is not None and region not in supported[country]:
        raise InputError(
            f"{country} has no region {region!r}. {suggest(region, supported[country])}"
        )
    calendar = holidays.country_holidays(
        country, region, years=range(days[0].year - 1, days[-1].year + 2)
    )
    if empty := sorted(set(days.year) - {day.year for day in calendar}):
        raise InputError(f"The holidays of {country} are not known for {listing(empty)}.")
    weekend = np.array([calendar.is_weekend(day) for day in days.date])
    working = np.array([calendar.is_working_day(day) for day in days.date])
    if region is None and supported[country]:  # a holiday counts if most regions keep it
        regions = [
            holidays.country_holidays(country, name, years=calendar.years)
            for name in supported[country]
        ]
        working &= np.mean([[day in kept for day in days.date] for kept in regions], axis=0) <= 0.5
    kinds = {
        "working_days": working,
        "weekend_days": weekend & ~working,
        "public_holidays": ~weekend & ~working,
    }
    return pd.DataFrame(kinds, days.rename("date")).resample("MS").sum().reset_index()
