"""Any input gives a table, or a model, or an InputError. And a long file reads as a short one."""

import contextlib
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import bayes_rs as brs
from bayes_rs.io import cells
from bayes_rs.io import cells as numbers
from tests.cases import seatbelts

pytestmark = pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")
# The deadline is for a search that never ends, and is a hundred times what any case takes.
FUZZ = settings(
    derandomize=True,
    database=None,
    deadline=30_000,
    max_examples=300,
    suppress_health_check=list(HealthCheck),
)
CELLS = st.sampled_from([
    "", "", " ", "1", "2", "07", "-3", "1,5", "1.234", "2.5", "1e9", "9" * 20, "$4", "5%", "12 p",
    ":", "n.p.", "x", "A", "b", "Total", "Summe", "year", "month", "day", "date", "TIME",
    "GEO (Labels)", "2019", "2020", "2019/20", "2020-01", "2020Q1", "13/01/2020",
    "02/03/2020 10:30", "2020-02-30", "März", "n 2019", "n 2020", '"', '"a,b"', '"a\nb"',
    "a,b\\c", "Source: us", "true", "٣", "²", "UNIT_MULT",
])  # fmt: skip
GRIDS = st.integers(1, 6).flatmap(
    lambda n: st.lists(st.lists(CELLS, min_size=n - 1, max_size=n), max_size=9)
)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "header": st.one_of(st.integers(0, 4), st.lists(st.integers(0, 4), max_size=3)),
        "wide": st.booleans(),
        "date_format": st.sampled_from(["%y", "%d/%m/%Y", "%Q"]),
        "date": st.lists(st.sampled_from(["year", "month", "A"]), max_size=3),
    },
)


def outcome(folder, contents, **options):
    (folder / "table").write_bytes(contents)
    try:
        return brs.read_table(folder / "table", **options)
    except brs.InputError as error:
        assert str(error).startswith("Cannot read table: ")
        return None


@FUZZ
@given(grid=GRIDS, delimiter=st.sampled_from(",;\t"), options=st.one_of(st.just({}), OPTIONS))
def test_any_grid_of_cells(grid, delimiter, options, tmp_path):
    table = outcome(tmp_path, "\n".join(map(delimiter.join, grid)).encode(), **options)
    assert table is None or (len(table) > 0 and table.columns.is_unique)


def saved(write):
    write(seatbelts()[:5], stream := io.BytesIO())
    return stream.getvalue()


FILES = [
    saved(lambda table, stream: table.to_csv(stream, encoding="utf-16")),
    saved(lambda table, stream: table.to_excel(stream, engine="openpyxl")),
    saved(lambda table, stream: table.to_parquet(stream)),
    saved(lambda table, stream: table.to_stata(stream)),
    gzip.compress(seatbelts()[:5].to_csv().encode()),
    b"",
]


@FUZZ
@given(which=st.integers(0, len(FILES) - 1), place=st.floats(0, 1), noise=st.binary(max_size=12))
def test_any_damage_to_a_file(which, place, noise, tmp_path):
    contents, at = FILES[which], int(place * len(FILES[which]))
    table = outcome(tmp_path, contents[:at] + noise + contents[at + len(noise) :])
    assert table is None or isinstance(table, pd.DataFrame)


PIECES = st.sampled_from([
    "law", "kms", "date", "`a b`", "1", "0", "2", "-1", "1e400", "'1983-02'", "'x'", "+", "+",
    "+", "-", "*", ":", "/", "^", "**", "(", ")", ")", ")", ",", "~", ">", "==", "{", "}", "log(",
    "lag(", "gradual(", "fading(", "step(", "window(", "C(", "I(", "offset(", "harmonics(",
    "threshold(", "bc(", "group=", "\\", ".", "é",
])  # fmt: skip
TERMS = st.recursive(
    st.sampled_from(["law", "kms", "2", "'x'", "step('1983-02')", "ramp(1980)"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                "log({})",
                "lag({}, 2)",
                "gradual({})",
                "fading({})",
                "C({})",
                "I({} > {})",
                "I({} / {})",
                "{}:{}",
                "{} + {}",
                "offset({})",
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=5,
)


@settings(FUZZ, max_examples=600)
@given(right=st.one_of(st.lists(PIECES, max_size=9).map("".join), TERMS, st.text(max_size=12)))
def test_any_formula(right):
    with contextlib.suppress(brs.InputError):
        assert "Priors" in brs.Arima(f"log(drivers) ~ {right}", "date").describe(seatbelts()[150:])


def records(rng, count, decimal):
    """Columns of each kind, most with one odd cell far from the head and the tail."""
    instants = pd.Timestamp("2019") + pd.to_timedelta(rng.integers(0, 10**6, count), "min")
    columns = {
        "id": np.arange(count),
        "when": instants.strftime("%d/%m/%Y %H:%M"),
        "note": rng.choice(["dry", "wet, dark", 'a 5" step', "two\nlines", "NA"], count),
    }
    for i, odd in enumerate(
        ["", "NA", "-", "007", "0x1F", "1e3", "<40", " 5", "inf", "12 p", "+3", "9" * 17]
    ):
        columns[f"whole_{i}"] = rng.integers(-5, 900, count).astype(str).astype(object)
        columns[f"real_{i}"] = np.char.replace(
            rng.normal(0, 50, count).round(4).astype(str), ".", decimal
        ).astype(object)
        columns[f"whole_{i}"][count // 2 + i] = columns[f"real_{i}"][count // 2 - i] = odd
    return pd.DataFrame(columns)


@pytest.mark.long
@pytest.mark.parametrize(("delimiter", "decimal", "ending"), [(",", ".", "\n"), (";", ",", "\r\n")])
def test_a_long_file_reads_as_it_would_without_the_quick_ways(
    delimiter, decimal, ending, tmp_path, monkeypatch
):
    table = records(np.random.default_rng(0), 5000, decimal)
    body = table.to_csv(sep=delimiter, index=False, lineterminator=ending)
    body = body.replace(f"{ending}1234{delimiter}", f"{ending}{ending}1234{delimiter}")
    contents = f"Crashes{ending}{ending}{body}{ending}Source: police{ending}".encode()
    quick = outcome(tmp_path, contents)
    monkeypatch.setattr(cells, "SAMPLE", 10**9)
    monkeypatch.setattr(numbers, "SAMPLE", 10**9)
    slow = outcome(tmp_path, contents)
    pd.testing.assert_frame_equal(quick, slow)
    assert {note for note in slow.attrs["notes"] if "'NA'" not in note} <= set(quick.attrs["notes"])
    assert quick["id"].tolist() == list(range(5000)) and quick["whole_6"][2506] == "<40"
    assert quick["when"].dt.strftime("%d/%m/%Y %H:%M").tolist() == table["when"].tolist()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('7,"open,1', "quotation mark"),
        ('7,"a,1\n8,"b,2', "quotation mark"),
        ("7,a,1,5", "row 20002 has another"),
    ],
)
def test_a_fault_deep_in_a_long_file_is_found(line, message, tmp_path):
    half = "123456,road,12\n" * 20_000
    (tmp_path / "t.csv").write_text(f"id,kind,n\n{half}{line}\n{half}")
    with pytest.raises(brs.InputError, match=message):
        brs.read_table(tmp_path / "t.csv")
