"""Real series, cut at every period or thinned at their end."""

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from tests.helpers import outside_table
from tests.validation.tables import add_row

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning")]


def monthly_series():
    """Finished ones, each with the columns `date` and `count`."""
    users = outside_table("australia_road_users.csv")
    daily = outside_table("chile_daily.csv")
    chile = daily.groupby(daily["date"].str[:7])["crashes"].sum().reset_index()
    tables = {
        "Spain": (outside_table("spain_monthly.csv"), "deaths"),
        "Germany": (outside_table("germany_monthly.csv"), "accidents"),
        "New Jersey": (outside_table("new_jersey_monthly.csv").iloc[:-1], "deaths"),
        "Brazil": (outside_table("brazil_monthly.csv"), "deaths_all_roads"),
        "Brazil, federal": (outside_table("brazil_monthly.csv"), "fed_deaths"),
        "Linz": (outside_table("linz_monthly.csv"), "seniors_accidents"),
        "Chile": (chile, "crashes"),
        "Great Britain": (brs.load_dataset("uk_seatbelts"), "drivers"),
    } | {f"Australia, {user}": (own, "deaths") for user, own in users.groupby("road_user")}
    return {
        name: pd.DataFrame({"date": pd.to_datetime(table["date"]), "count": table[column]}).dropna()
        for name, (table, column) in tables.items()
    }


def end_of(table):
    """What the door does with a series' last period."""
    try:
        rows = brs.StateSpace("count ~ 1", "date").rows(table)
    except brs.InputError:
        return "refused"
    return "kept" if rows.position[-1] == len(table) - 1 else "left out"


@pytest.mark.parametrize("kind", ["monthly", "annual", "daily"])
def test_finished_series_seldom_lose_their_last_period(kind):
    world = outside_table("world_annual.csv").dropna(subset="fatalities")
    world = world.assign(date=pd.to_datetime(world["year"].astype(str)), count=world["fatalities"])
    chile = outside_table("chile_daily.csv").rename(columns={"crashes": "count"})
    tables, first, step = {
        "monthly": (monthly_series().values(), 24, 1),
        "annual": ([country for _, country in world.groupby("country")], 10, 1),
        "daily": ([chile.assign(date=pd.to_datetime(chile["date"]))], 100, 3),
    }[kind]
    whole, thinned = [], []
    for table in tables:
        for end in range(first, len(table) + 1, step):
            cut = table[["date", "count"]].iloc[:end]
            whole.append(end_of(cut))
            if (last := cut["count"].iloc[-1]) >= 50:
                thinned.append(end_of(cut.assign(count=np.r_[cut["count"].iloc[:-1], last // 3])))
    lost, refused = (np.mean(np.array(whole) == end) for end in ("left out", "refused"))
    caught = np.mean(np.array(thinned) != "kept")
    add_row("unfinished", kind, f"{len(whole):,}", f"{lost:.2%}", f"{refused:.2%}", f"{caught:.0%}")
    assert lost + refused < 0.005 and caught > 0.7


@pytest.mark.parametrize("family", ["state_space", "arima"])
def test_a_years_total_from_thinned_months_is_covered_and_sharper(family):
    """The last eight whole years before 2020, with data up to September, October or November."""
    rng, records = np.random.default_rng(0), []
    for table in monthly_series().values():
        table, small = table.set_index("date")["count"], table["count"].min() < 10
        months = table.groupby(table.index.year).size()
        if small and family == "arima":
            continue
        for year in months.index[(months == 12) & (months.index < 2020)][4:][-8:]:
            last = 9 + year % 3
            cut = table[f"{year - 10}" : f"{year}-{last}"].astype(int).copy()
            cut.iloc[-2:] = rng.binomial(cut.iloc[-2:], [0.85, 0.6])
            shares = {f"{year}-{last - 1:02}": 0.85, f"{year}-{last:02}": 0.6}
            found, truth = [], table[str(year)].sum()
            for data, complete, horizon in (
                (cut, shares, 12 - last),
                (cut.iloc[:-2], {}, 14 - last),
            ):
                options = {"time": "date", "complete": complete}
                if family == "arima":
                    model = brs.Arima("log(count) ~ 1", seasonal_order=(0, 1, 1, 12), **options)
                else:
                    model = brs.StateSpace("count ~ 1", **options)
                fit = model.fit(data.reset_index(), draws=400, chains=2, seed=1, progress=False)
                row = fit.forecast(horizon).annual().table(0.9).iloc[0]
                found += [row["lower"] <= truth <= row["upper"], row["upper"] - row["lower"]]
            records.append(found)
    covered, width, covered_without, width_without = np.transpose(records)
    ratios = width / width_without
    add_row(
        "thinned",
        "`Arima`" if family == "arima" else "`StateSpace`",
        len(records),
        f"{covered.mean():.0%}",
        f"{covered_without.mean():.0%}",
        f"{np.median(ratios):.2f}",
        f"{(ratios < 1).mean():.0%}",
    )
    assert 0.85 <= covered.mean() <= 0.97 and np.median(ratios) < 0.9
