"""Every regular spacing and calendar keeps its meaning and its labels, or is refused."""

import holidays
import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from tests.helpers import classic, fit_at_one_point

MODEL = classic("log(deaths) ~ 1", time="t", level="fixed")


def table(times):
    return pd.DataFrame({"t": times, "deaths": 200 + np.arange(len(times)) % 3 - 1})


def forecast_of(times, horizon):
    """Of 200 deaths a period."""
    fit = fit_at_one_point(MODEL, table(times))
    fit.posterior["Intercept"][:], fit.posterior["sigma_irregular"][:] = np.log(200), 1e-9
    return fit.forecast(horizon)


@pytest.mark.parametrize(
    ("frequency", "unit", "a_year"),
    [
        ("6MS", "half-year", 2), ("4MS", "4-month period", 3), ("2MS", "2-month period", 6),
        ("QS", "quarter", 4), ("QS-FEB", "quarter", 4), ("QS-DEC", "quarter", 4),
        ("2QS-APR", "half-year", 2), ("28D", "four-week period", 13.05), ("14D", "fortnight", 26.1),
        ("10D", "10-day period", 36.5), ("W-WED", "week", 52.2), ("B", "weekday", 261),
        ("D", "day", 365.2), (pd.offsets.CDay(weekmask="Fri Sat Sun"), "recorded day", 156.5),
    ],
)  # fmt: skip
@pytest.mark.parametrize("as_text", [False, True])
def test_a_forecast_goes_on_as_the_dates_do(frequency, unit, a_year, as_text):
    horizon = int(2.1 * a_year) + 1
    dates = pd.date_range("2005-04-01", periods=40 + horizon, freq=frequency)
    past = dates[:40].delete([7, 20])
    forecast = forecast_of(past.strftime("%d %b %Y") if as_text else past, horizon)
    assert forecast.axis.unit == unit
    assert forecast.table()["time"].tolist() == dates[40:].tolist()
    assert forecast.annual().table()["median"].iloc[-1] == pytest.approx(200 * a_year, rel=0.016)
    is_shared = any("by its days" in note for note in forecast.annual().notes)
    assert is_shared == (frequency in ("28D", "14D", "10D"))


@pytest.mark.parametrize("frequency", ["6M", "2Q", "Q-MAR", "2Q-JUN", "Q-NOV", "2W", "4W", "3D"])
def test_pandas_periods(frequency):
    periods = pd.period_range("2005-07-01", periods=24, freq=frequency)
    forecast = forecast_of(periods[:20], 4)
    assert forecast.table()["time"].tolist() == periods[20:].start_time.tolist()
    assert forecast.axis.locate(periods[21]) == forecast.times[1]


@pytest.mark.parametrize(
    ("times", "following"),
    [
        ([f"{y}{h}" for y in range(2001, 2011) for h in ("-S1", "-S2")], "2011H1"),
        (pd.date_range("2001-06-30", periods=20, freq="6ME"), "2011H1"),
        (pd.date_range("2001-01", periods=20, freq="6MS").strftime("%Y-%m"), "2011H1"),
        (2001 + np.arange(20) / 4, "2006Q1"),
        (pd.date_range("2001-04-30", periods=20, freq="QE-JAN"), "2006-02"),
        (pd.date_range("2001-02-15", periods=20, freq=pd.DateOffset(months=3)), "2006Q1"),
        ([f"{y}-{(y + 1) % 100:02d}" for y in range(2000, 2012)], "2012-13"),
        ([f"{y}/{y + 1}" for y in range(1990, 2012)], "2012/2013"),
        ([100 * y + (y + 1) % 100 for y in range(2000, 2012)], "201213"),
        ([f"FY{y}" for y in range(1990, 2012)], "FY2012"),
        (pd.period_range("2000", periods=12, freq="Y-MAR"), "2012"),
        (pd.period_range("2000Q1", periods=12, freq="Q-JUN"), "2003Q1"),
    ],
)
def test_labels(times, following):
    forecast = forecast_of(times, 2)
    assert forecast.axis.text(forecast.times[0]) == following
    assert forecast.axis.locate(following) == forecast.times[0]


def test_a_fiscal_years_total_and_terms_follow_its_own_quarters():
    periods = pd.period_range("2000Q1", "2004Q2", freq="Q-MAR")
    annual = forecast_of(periods, 2).annual()
    assert annual.table()["time"].tolist() == [2004]
    assert annual.history.sel(time=2000) == table(periods)["deaths"][:4].sum()
    model = brs.StateSpace("deaths ~ pulse(2001) + step('2003Q1') + pulse('2002-01')", "t")
    X = model.parsed.regressors(model.rows(table(periods))).values
    expected = [periods.qyear == 2001, periods.qyear >= 2003, periods == "2002Q4"]
    np.testing.assert_array_equal(X.T, expected)


def test_financial_years_in_terms_targets_files_and_plots(tmp_path):
    labels = [f"{year}/{(year + 1) % 100:02d}" for year in range(2002, 2012)]
    table(labels).to_csv(tmp_path / "long.csv", index=False)
    (tmp_path / "wide.csv").write_text(f"place,{','.join(labels)}\nA,{','.join('1234567891')}\n")
    assert brs.read_table(tmp_path / "wide.csv")["year"].tolist() == labels
    data = brs.read_table(tmp_path / "long.csv")
    assert data["t"].tolist() == labels
    model = brs.StateSpace("deaths ~ step('2006/07')", "t", exclude=["2003/04"])
    assert model.parsed.regressors(model.rows(data)).values.sum() == 6
    with pytest.raises(brs.InputError, match="not known which holds"):
        brs.StateSpace("deaths ~ step('2006-09')", "t").describe(data)
    goal = brs.target(forecast_of(labels, 3), by="2014/15", percent_below=50, baseline="2003/04")
    assert "50% below the level of 2003/04 by 2014/15" in repr(goal)
    figure = brs.plots.target(goal)
    assert "2010/11" in [label.get_text() for label in figure.axes[0].get_xticklabels()]


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2001-01-01", periods=40, freq="SMS"),
        pd.Timestamp("2001-01-01") + pd.to_timedelta(np.cumsum([28, 28, 35] * 9), "D"),
        pd.date_range("2001-01-01", periods=20, freq="5MS"),
        [day for y in (2001, 2002) for day in pd.date_range(f"{y}", periods=52, freq="7D")],
        pd.period_range("1980", periods=12, freq="2Y"),
    ],
)
def test_what_has_no_regular_spacing_is_refused(times):
    with pytest.raises(brs.InputError, match="no regular spacing|more than a year"):
        MODEL.describe(table(times))


def test_groups_on_different_calendars_are_refused():
    parts = [table(pd.date_range("2001", periods=12, freq=f)).assign(g=f) for f in ("YS", "YS-APR")]
    with pytest.raises(brs.InputError, match="no regular spacing"):
        brs.StateSpace("deaths ~ 1", "t", group="g").describe(pd.concat(parts))


def test_empty_rows_between_periods_change_nothing():
    for coarse, fine in (("B", "D"), ("QS", "MS")):
        data = table(pd.date_range("2001-01-01", periods=30, freq=coarse))
        full, rows = MODEL.rows(data.set_index("t").asfreq(fine)), MODEL.rows(data)
        assert full.axis == rows.axis and (full.time == rows.time).all()


@pytest.mark.parametrize(
    "zone",
    ["Europe/Berlin", "Europe/London", "Asia/Kolkata", "Pacific/Auckland", "America/Chicago"],
)
@pytest.mark.parametrize("frequency", ["MS", "ME", "YS", "D", "W-MON"])
def test_local_midnights_in_utc_keep_their_periods(zone, frequency):
    local = pd.date_range("2015-03-01", periods=40, freq=frequency, tz=zone)
    expected, stored = MODEL.rows(table(local.tz_localize(None))), local.tz_convert("UTC")
    for times in (local, local.astype(str), stored, stored.strftime("%Y-%m-%dT%H:%M:%SZ")):
        rows = MODEL.rows(table(times))
        assert rows.axis == expected.axis and (rows.time == expected.time).all()
    naive = MODEL.rows(table(stored.tz_localize(None)))
    assert (naive.time == expected.time).all() or "local midnights" in naive.notes[0]


def test_other_forms_of_midnight_and_times_that_are_none():
    def times(values):
        return MODEL.rows(table(values)).time.tolist()

    months = pd.date_range("1990", periods=200, freq="MS")
    for zone in ("Europe/Vilnius", "Europe/Lisbon"):  # whose offsets have changed
        stored = months.tz_localize(zone).tz_convert("UTC")
        assert times(stored) == times(stored.strftime("%d/%m/%Y %H:%M")) == times(months)
    assert times(months.tz_localize("UTC").tz_convert("America/Lima").astype(str)) == times(months)
    for hour in (12, 17):
        days = pd.date_range(f"2015-03-02 {hour}:00", periods=60, freq="B", tz="Europe/Berlin")
        assert times(days) == times(days.tz_convert("UTC")) == times(days.date)


@pytest.mark.parametrize(
    ("frequency", "unclear"), [("YS-APR", "2005-01"), ("YE-MAR", "2004-04-01")]
)
def test_a_date_is_not_placed_among_years_that_may_be_financial(frequency, unclear):
    data = table(pd.date_range("1995", periods=20, freq=frequency))
    assert "step(2004)" in brs.Arima("deaths ~ step(2004)", "t").describe(data)
    with pytest.raises(brs.InputError, match="not known which holds"):
        brs.Arima(f"deaths ~ step('{unclear}')", "t").describe(data)


def test_the_last_instant_of_a_month_is_in_it():
    months = pd.period_range("2015-01", periods=24, freq="M")
    for times in (
        months.end_time,
        months.end_time.tz_localize("America/Chicago").tz_convert("UTC"),
    ):
        assert (MODEL.rows(table(times)).time == MODEL.rows(table(months)).time).all()


def test_a_countrys_holidays_are_those_that_most_of_its_regions_keep():
    # Maundy Thursday and Good Friday, of 22 weekdays. Catalonia does not keep the first.
    assert brs.calendar_days("2018-03", "2018-03", "ES")["working_days"].item() == 20


@pytest.mark.parametrize("country", ["HU", "CN", "RU", "IL"])
def test_working_days_are_those_of_the_holidays_package(country):
    days, calendar = (
        pd.date_range("2018", "2019-12-31"),
        holidays.country_holidays(country, years=range(2017, 2021)),
    )
    found = brs.calendar_days(2018, 2019, country).set_index("date")
    expected = pd.Series([calendar.is_working_day(day) for day in days.date], days).resample("MS")
    assert found["working_days"].tolist() == expected.sum().tolist()
    assert found.sum(axis=1).tolist() == expected.size().tolist()


def test_annual_figures_of_a_fiscal_year_go_to_its_months():
    monthly = brs.to_monthly(
        pd.Series([120.0, 240], pd.period_range("2005", periods=2, freq="Y-JUN"))
    )
    assert monthly["2005-07":"2006-06"].sum() == pytest.approx(240)
