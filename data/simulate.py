"""Write the simulated tables from the published estimates: `python data/simulate.py`."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_rs as brs

HERE = Path(__file__).parent


def europe() -> pd.DataFrame:
    """Equation 8 of Yannis et al. (2011) at its Table 1, on made-up fleets and populations."""
    published = brs.load_dataset("yannis_estimates").query(
        "form == 'nonlinear' and errors == 'ar1'"
    )
    rng, years = np.random.default_rng(2011), np.arange(1970, 2003)
    tables, values = [], {}
    for row in published.itertuples():
        # Countries with a flat beta were those that motorised late.
        first = rng.uniform(0.08, 0.14) if row.beta > -1.4 else rng.uniform(0.22, 0.28)
        share = first + (rng.uniform(0.45, 0.6) - first) * (1 - np.exp((1970 - years) / 22))
        people = np.exp(rng.uniform(15, 18) + 0.004 * (years - 1970))
        columns = {
            "country": row.country,
            "year": years,
            "population": people,
            "cars": people * share,
        }
        tables.append(pd.DataFrame(columns))
        sigma = 0.04 * row.alpha * (share**row.beta).mean()
        own = {"alpha": row.alpha, "beta": row.beta, "phi": row.phi, "sigma": sigma}
        values |= {f"{name}[{row.country}]": value for name, value in own.items()}
    model = brs.Smeed("fatalities", "cars", "population", "year", "country", pooling="none")
    table = model.simulate(pd.concat(tables, ignore_index=True), values, seed=2011).round()
    return table.astype(dict.fromkeys(["population", "cars", "fatalities"], int))


def world() -> pd.DataFrame:
    """Countries within regions, some of them tiny, whose deaths come with 95% bounds.

    A poor country's rate is 1.8 times a rich one's. Its figures are estimates, which are off by a
    lasting 12% or so. These figures are our own.
    """
    rng, years, tables = np.random.default_rng(2018), np.arange(2005, 2020), []
    slopes = {"North": -0.045, "West": -0.025, "Central": -0.01, "East": -0.015, "South": 0.01}
    for (region, slope), share_poor in zip(slopes.items(), np.linspace(0.1, 0.8, 5), strict=True):
        level, path = rng.normal(np.log(1e-4), 0.2), rng.normal(slope, 0.012, len(years)).cumsum()
        for number in range(1, 13):
            is_poor = rng.random() < share_poor
            people = np.exp(rng.uniform(9.5, 18) + 0.01 * (years - 2005)).round()
            logs = rng.normal(level + np.log(1.8) * is_poor, 0.2) + path
            logs += rng.normal(rng.normal(0, 0.008), 0.025, len(years)).cumsum()
            error_sd = 0.12 if is_poor else 0.01
            deaths = rng.poisson(people * np.exp(logs + rng.normal(0, error_sd)))
            columns = {"region": region, "country": f"{region} {number}", "year": years}
            columns |= {"income": "low" if is_poor else "high", "population": people.astype(int)}
            bounds = {"low": np.exp(-1.96 * error_sd), "high": np.exp(1.96 * error_sd)}
            figures = {f"deaths_{end}": (deaths * x).round(1) for end, x in bounds.items()}
            tables.append(pd.DataFrame(columns | {"deaths": deaths} | figures))
    return pd.concat(tables)


def autobahn() -> pd.DataFrame:
    """The random-parameter model of Garnowski and Manner (2011): Tables 2 to 4, and 6."""
    return autobahn_ramps(197, seed=2011)


def autobahn_ramps(count: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)

    def skewed(mean: float, sd: float, low: float, high: float) -> np.ndarray:
        return rng.gamma((mean / sd) ** 2, sd**2 / mean, count).clip(low, high)

    cars, trucks = skewed(5.174, 3.583, 0.473, 25.095), skewed(1.457, 2.051, 0.052, 15.844)
    ramps = {
        "ramp": np.arange(1, count + 1),
        "adt_pc": cars.round(3),
        "truck_perc": (trucks / (cars + trucks)).round(3),
        "angle_abs": skewed(148.29, 83.97, 4.32, 305.15).round(1),
        "steeper": rng.binomial(1, 0.24, count),
        "length_decel": skewed(258.0, 158.08, 0, 902.24).round(),
        "width_lanes": skewed(4.93, 1.13, 3.3, 8.19).round(2),
        "pos_steepest": 1 + rng.poisson(0.45, count).clip(0, 3),
    }
    study = tomllib.loads((HERE / "studies" / "autobahn.toml").read_text())["model"]
    model = brs.CountRegression(study["formula"], random=study["random"])
    published = brs.load_dataset("garnowski_estimates").query("model == 'random'")
    values = published.set_index("parameter")["estimate"].to_dict()
    return model.simulate(pd.DataFrame(ramps), values, seed=seed)


def poland() -> pd.DataFrame:
    """The Gompertz growth and the simple risk solution of Koornstra (1996), cars in thousands.

    Its phases are taken as printed, though they do not put the cycles where Poland had them. The
    noise is our choice: 2% on cars, and on deaths about what the paper's chi-square implies.
    """
    published = brs.load_dataset("koornstra_estimates").set_index(["solution", "parameter"])
    growth, risk = (published.loc[name, "estimate"] for name in ("growth_gompertz", "risk_simple"))
    table = pd.DataFrame({"year": range(1953, 1996)})
    values = {
        "growth.saturation": growth["Vmax"],
        "growth.rate": -growth["a"],
        "growth.inflection": -growth["b"] / growth["a"],
        "growth.amplitude": growth[["f1", "f2", "f3"]],
        "growth.peak": growth[["tau1", "tau2", "tau3"]] + 15 / 2 ** np.arange(3),
        "growth.sigma": 0.02,
        "risk.log_risk": risk["beta"] + risk["alpha"] * table["year"].mean(),
        "risk.rate": risk["alpha"],
        "risk.amplitude": risk[["g1", "g2", "g3", "g4"]],
        "risk.peak": risk[["mu1", "mu2", "mu3", "mu4"]],
        "risk.dispersion": 0.005,
    }
    model = brs.Prognosis(
        brs.Growth("cars", "year", period=growth["period"], errors="iid"),
        brs.RiskDecay("fatalities", "cars", "year", period=risk["period"], errors="iid"),
    )
    return model.simulate(table, values, seed=1996).round(1)


def treatment() -> pd.DataFrame:
    """The worst 40 of 400 junctions get a treatment with a factor of 0.8, and 0.6 for serious
    crashes, while crashes fall by a tenth everywhere. These figures are our own."""
    rng = np.random.default_rng(1997)
    aadt = np.round(np.exp(rng.normal(9, 0.5, 400)), -1)
    yearly = 2e-3 * aadt**0.8 * rng.lognormal(0, 0.5, 400)
    tables, treated = [], np.zeros(400, int)
    for after in (0, 1):
        mean = 3 * yearly * 0.9**after
        serious = rng.poisson(0.15 * mean * 0.6**treated)
        crashes = serious + rng.poisson(mean * np.where(treated, 0.8 - 0.15 * 0.6, 0.85))
        if not after:
            treated[np.argsort(-crashes, kind="stable")[:40]] = 1
        columns = {"site": np.arange(1, 401), "treated": treated, "after": after, "years": 3}
        tables.append(
            pd.DataFrame(columns | {"aadt": aadt, "crashes": crashes, "serious": serious})
        )
    return pd.concat(tables)


def roads() -> pd.DataFrame:
    """Three routes over three years. In the last, every tenth segment is split in two."""
    rng, tables = np.random.default_rng(2010), []
    for route in ("A1", "B2", "C3"):
        ends = np.append(0, np.cumsum(rng.lognormal(-1.7, 0.7, 60).round(2) + 0.01)).round(2)
        aadt = np.repeat(rng.lognormal(8.8, 0.6, 6).round(-2), 10)
        columns = {"route": route, "begin": ends[:-1], "end": ends[1:], "aadt": aadt}
        tables.append(pd.DataFrame(columns | {"lanes": np.where(aadt > 9000, 4, 2)}))
    table = pd.concat(tables, ignore_index=True)
    split = table[::10]
    middle = ((split["begin"] + split["end"]) / 2).round(2)
    later = pd.concat(
        [table.drop(split.index), split.assign(end=middle), split.assign(begin=middle)]
    )
    years = {2022: table, 2023: table, 2024: later.sort_values(["route", "begin"])}
    return pd.concat(years, names=["year"]).reset_index("year")


def crashes() -> pd.DataFrame:
    """A row for each crash on those roads, a third of which are at a segment's junction. The
    segments' risks differ by a factor with an sd of 0.7 in logs. These figures are our own."""
    rng, sites = np.random.default_rng(2011), roads().query("year == 2022")
    length = sites["end"] - sites["begin"]
    mean = 3 * 5e-3 * sites["aadt"] ** 0.8 * length * rng.lognormal(0, 0.7, len(sites))
    each = sites.loc[sites.index.repeat(rng.poisson(mean))]
    along = rng.uniform(0, 0.95, len(each)) * (rng.uniform(size=len(each)) > 1 / 3)
    columns = {
        "date": np.datetime64("2022-01-01") + rng.integers(0, 1096, len(each)),
        "route": each["route"],
        "milepost": (each["begin"] + along * length[each.index]).round(2),
        "severity": rng.choice(list("KABCO"), len(each), p=[0.015, 0.06, 0.12, 0.2, 0.605]),
    }
    return pd.DataFrame(columns).sort_values("date", kind="stable")


def casualties() -> pd.DataFrame:
    """A row for each person killed or seriously injured, by region and road user. Motorcyclists'
    risk rises, and doubles in the last year. These figures are our own."""
    rng, years = np.random.default_rng(2030), np.arange(2010, 2020)
    regions = {"Capital": 0.45, "Coast": 0.3, "Highlands": 0.15, "Islands": 0.1}
    # Each one's casualties in the first year, their yearly change, and the share who die.
    users = {
        "Car occupant": (420, -0.05, 0.16),
        "Pedestrian": (170, -0.03, 0.2),
        "Motorcyclist": (90, 0.01, 0.18),
        "Cyclist": (70, 0.02, 0.08),
    }
    common, tables = np.cumsum(rng.normal(0, 0.02, len(years))), []
    for region, share in regions.items():
        for user, (first, change, fatal) in users.items():
            mean = first * share * np.exp(change * (years - years[0]) + common)
            mean[-1] *= 2 if user == "Motorcyclist" else 1
            starts = np.repeat(years, rng.poisson(mean)).astype(str).astype("datetime64[D]")
            columns = {
                "date": starts + rng.integers(0, 365, len(starts)),
                "region": region,
                "user": user,
                "severity": np.where(rng.uniform(size=len(starts)) < fatal, "Fatal", "Serious"),
            }
            tables.append(pd.DataFrame(columns))
    return pd.concat(tables).sort_values("date", kind="stable")


def town() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The zones of a town in the sea, and a row for each crash in them. Risk is high along a
    ring road and round the harbour, and parking does nothing. These figures are our own."""
    import geopandas
    import shapely

    rng = np.random.default_rng(2016)
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    radius = 4000 * (1 + 0.15 * np.sin(3 * angles) + 0.1 * np.cos(5 * angles))
    coast = shapely.Polygon(np.c_[1.3 * radius * np.cos(angles), radius * np.sin(angles)])
    seeds = rng.normal(0, (2900, 2200), (400, 2))
    seeds = seeds[shapely.contains_xy(coast, *seeds.T)][:220]
    cells = shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=coast, ordered=True)
    zones = geopandas.GeoDataFrame(
        {
            "zone": [f"Z{number:03}" for number in range(1, len(seeds) + 1)],
            "population": rng.lognormal(7.6, 0.4, len(seeds)).astype(int),
            "shops": rng.poisson(4 + 14 * np.exp(-np.hypot(*seeds.T) / 1500)),
            "parking": (1 / (1 + np.exp(rng.normal(seeds[:, 0] / 2500, 0.5)))).round(2),
        },
        geometry=shapely.intersection(shapely.get_parts(cells), coast),
        crs="+proj=aeqd +lon_0=-30 +lat_0=45 +datum=WGS84",
    )
    ring = np.exp(-(((np.hypot(*seeds.T) - 2600) / 600) ** 2))
    harbour = np.exp(-((np.hypot(*(seeds - (-2500, -1800)).T) / 1300) ** 2))
    logs = 0.04 * zones["shops"] + 0.5 * ring + harbour + rng.normal(0, 0.15, len(zones))
    counts = rng.poisson(3e-3 * zones["population"] * np.exp(logs))
    points = zones.sample_points(counts, rng=rng).to_crs(4326).get_coordinates().round(5)
    columns = {
        "date": np.datetime64("2022-01-01") + rng.integers(0, 1096, len(points)),
        "longitude": points["x"].to_numpy(),
        "latitude": points["y"].to_numpy(),
        "severity": rng.choice(["Serious", "Slight"], len(points), p=[0.2, 0.8]),
    }
    return zones.to_crs(4326), pd.DataFrame(columns).sort_values("date", kind="stable")


if __name__ == "__main__":
    zones, in_town = town()
    zones.to_file(HERE / "town_simulated.geojson", COORDINATE_PRECISION=6)
    in_town.to_csv(HERE / "town_crashes_simulated.csv", index=False)
    for make in (europe, world, autobahn, poland, treatment, roads, crashes, casualties):
        make().to_csv(HERE / f"{make.__name__}_simulated.csv", index=False)
