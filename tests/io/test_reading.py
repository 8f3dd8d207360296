"""The same tables, saved in the many ways that people save them."""

import datetime as dt
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_rs as brs
from bayes_rs.cli import main
from bayes_rs.io.cells import LIMITS, Numbers
from bayes_rs.tables.periods import parse_period

pytestmark = pytest.mark.filterwarnings("ignore:The encoding")

SAMPLES = {
    "annual": pd.DataFrame(
        {
            "pays": ["Österreich", "Österreich", "NA", "NA"],
            "year": [1983, 1984, 1983, 1984],
            "tués": [1967, np.nan, 512, 498],
            "véhicules": [2_414_466, 2_468_452, 98_000, 101_250],
        }
    ),
    "monthly": pd.DataFrame(
        {
            "date": pd.to_datetime(["1982-11", "1982-12", "1983-01", "1983-02"]).as_unit("us"),
            "drivers": [1998, 2079, 1494, 1057],
            "price": [0.1177, 0.118, 0.1126, 1.137],
        }
    ),
    "sites": pd.DataFrame(
        {
            "site": ["A 1", "B/2]", "C3"],
            "aadt": [12_500, 980, 1_250_000],
            "length": [0.43, 1.25, -2.5],
        }
    ),
}


def csv(table, **options):
    return table.to_csv(index=False, **options)


def formatted(table, thousands, decimal):
    marks = str.maketrans({",": thousands, ".": decimal})
    figures = [name for name in table.select_dtypes("number") if name != "year"]
    write = {
        name: table[name].map(lambda x: f"{x:,.10g}".translate(marks), "ignore") for name in figures
    }
    return table.assign(**write)


def workbook(table, engine):
    stream = io.BytesIO()
    with pd.ExcelWriter(stream, engine=engine) as book:
        pd.DataFrame({"About": ["Made up for a test"]}).to_excel(
            book, sheet_name="Notes", index=False
        )
        table.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
    return stream.getvalue()


def old_workbook(table):
    book, stream = xlwt.Workbook(), io.BytesIO()
    sheet, date = book.add_sheet("Data"), xlwt.easyxf(num_format_str="D-MMM-YY")
    for i, row in enumerate([list(table), *table.astype(object).to_numpy()]):
        for j, cell in enumerate(row):
            if not pd.isna(cell):
                sheet.write(i, j, cell, *[date] * isinstance(cell, dt.date))
    book.save(stream)
    return stream.getvalue()


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, contents in members.items():
            archive.writestr(f"{name}.csv", contents)
    return stream.getvalue()


WAYS = {
    "plain": csv,
    "byte-order mark": lambda t: csv(t, lineterminator="\r\n").encode("utf-8-sig"),
    "utf-16": lambda t: csv(t, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda t: csv(t).encode("utf-16-be"),
    "code page": lambda t: csv(t, sep=";").encode("cp1252"),
    "decimal commas": lambda t: csv(t, sep=";", decimal=","),
    "declared delimiter": lambda t: "sep=|\n" + csv(t, sep="|"),
    "thousands": lambda t: csv(formatted(t, ",", ".")),
    "german": lambda t: csv(formatted(t, ".", ","), sep=";"),
    "french": lambda t: csv(formatted(t, "\u202f", ","), sep=";"),
    "titles and notes": lambda t: (
        "Road deaths, 1983\n\n"
        + csv(t).replace("\n", "\n\n", 2)
        + "\nSource: police, 2020\n* provisional\n"
    ),
    "stray spaces": lambda t: csv(t).replace(",", " ,  "),
    "missing marks": lambda t: csv(t, na_rep=":"),
    "trailing delimiters": lambda t: csv(t).replace("\n", ",,\n") + ",,,\n",
    "whitespace": lambda t: csv(t, sep=" ", na_rep=".."),
    "aligned": lambda t: t.to_string(index=False, na_rep="n/a", col_space=14),
    "xlsx": lambda t: workbook(t, "openpyxl"),
    "ods": lambda t: workbook(t, "odf"),
    "xls": old_workbook,
    "parquet": lambda t: t.to_parquet(),
    "gzip": lambda t: gzip.compress(csv(t).encode()),
    "zip": lambda t: zipped(table=csv(t), Metadata_table="code,note\n1,a"),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("sample", SAMPLES)
def test_each_way_of_saving_gives_the_same_table(sample, way, read):
    pd.testing.assert_frame_equal(read(WAYS[way](SAMPLES[sample])), SAMPLES[sample])


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m",
        "%m/%Y",
        "%m.%Y",
        "%b %Y",
        "%B %Y",
        "%YM%m",
        "%Y%m",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
    ],
)
def test_months_as_people_write_them(form, read):
    pd.testing.assert_frame_equal(
        read(csv(SAMPLES["monthly"], date_format=form)), SAMPLES["monthly"]
    )


def test_other_ways_to_give_a_period(read):
    expected = pd.to_datetime(["1983-01-01", "1983-04-01"]).tolist()
    for text in (
        "Year,Month\n1983,01\n1983,04",
        "year,month\n1983,Jan\n1983,April",
        "year,quarter\n1983,Q1\n1983,Q2",
        "Jahr;Monat\n1983;Jänner\n1983;April",
        "date,n\njanv. 1983,1\navr. 1983,2",
        "date,n\nenero de 1983,1\nabril de 1983,2",
        "date,n\nstyczeń 1983,1\nkwiecień 1983,2",
        "date\n30317\n30407",
        "date\n1983Q1\n1983-Q2",
    ):
        assert read(text)["date"].tolist() == expected
    assert read("year,n\n1983.0,1\n1984.0,2")["year"].tolist() == [1983, 1984]
    assert read("date\nJan-83\nApr-83", date_format="%b-%y")["date"].tolist() == expected
    assert read("date\n13/01/2020 5:30 PM\n14/01/2020 00:10")["date"].dt.hour.tolist() == [17, 0]


@pytest.mark.long
@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    st.integers(-(10**12), 10**12),
    st.integers(0, 4),
    st.sampled_from([",.", ".,", " ,", "'.", " ."]),
    st.sampled_from(["", " p", "*", " (e)"]),
)
def test_a_number_is_read_back_and_never_as_another_without_doubt(whole, places, marks, flag):
    value = whole / 10**places
    text = f"{value:,.{places}f}".translate(str.maketrans(",.", marks))
    numbers = Numbers.from_cells(pd.Series([text + flag], dtype="str"))
    assert numbers.values[marks[1]][0] == pytest.approx(value, rel=1e-14)
    assert numbers.evidence() <= {marks[1]}
    assert numbers.flags.notna()[0] == bool(flag)


@settings(derandomize=True, max_examples=300, database=None)
@given(
    st.dates(dt.date(1890, 1, 1), dt.date(2100, 1, 1)),
    st.sampled_from(
        [
            "%Y-%m-%d",
            "%d %b %Y",
            "%B %d, %Y",
            "%Y%m%d",
            "%d/%m/%Y",
            "%YM%m",
            "%m/%Y",
            "%G-W%V",
            "%Y",
        ]
    ),
)
def test_a_period_holds_the_day_that_it_was_written_from(day, form):
    period = parse_period(day.strftime(form), day_first=True)
    assert period.start <= day <= period.end
    assert (period.unit == "day") == ("%d" in form)


@pytest.mark.parametrize(
    ("contents", "message", "option", "first"),
    [
        ("a;b\nx;1,234\ny;2,345", "'1,234' could be a decimal.*decimal=", {"decimal": ","}, 1.234),
        ("a,b\nx,1.234\ny,987", "'1.234' could be a decimal", {"decimal": ","}, 1234),
        (
            "a,b\nx,03/04/2020\ny,05/06/2020",
            "ambiguous.*day_first",
            {"day_first": True},
            pd.Timestamp("2020-04-03"),
        ),
        (
            "a,2001,2002\nx,1,2\ny,3,none",
            r"'none' \(row 3, 2002\).*`missing`",
            {"missing": ["none"]},
            2001,
        ),
        ("a,2001,2001-02\nx,1,2", "different lengths.*wide=False", {"wide": False}, 1),
        (
            "a,date\nx,Jan-83\ny,Feb-83",
            "`date_format`",
            {"date_format": "%b-%y"},
            pd.Timestamp("1983"),
        ),
        (
            "n,date\n1,2020-01\n2,2020-02\n3,2020Q1",
            "`filter`",
            {"filter": {"n": [1, 2]}},
            pd.Timestamp("2020"),
        ),
        ("n,date\n1,2020-01\n2,2020-02\n3,2020Q1", "`text`", {"text": ["date"]}, "2020-01"),
        ("a    b\nx    1,5\ny    2,5", "`delimiter`", {"delimiter": "whitespace"}, 1.5),
        ("1,2\n3,4", "no row of column names.*`header`", {"header": 0}, 2),
        (
            zipped(one="a,b\n1,2", two="a,b\n3,4"),
            "one.csv, two.csv. Give `sheet`",
            {"sheet": "two.csv"},
            4,
        ),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_option_that_settles_it(
    contents, message, option, first, read
):
    with pytest.raises(brs.InputError, match=message):
        read(contents)
    assert read(contents, **option).iat[0, 1] == first


def test_the_rest_of_a_column_settles_a_separator(read):
    assert read("a;b\nx;1,234\ny;2,5")["b"].tolist() == [1.234, 2.5]
    assert read("a;b\nx;1,234\ny;987")["b"].tolist() == [1234, 987]
    assert read("a;b\nx;1.234\ny;1.234.567")["b"].tolist() == [1234, 1234567]
    assert read("id,b\n007,1\n012,2")["id"].tolist() == ["007", "012"]


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a,b\n1,2\n3,4,5\n6,7", "header has 2 cells, but row 3"),
        ('a,b\n1,"2\n3,4\n5,6', "quotation mark"),
        ("date,n\nJan-83,1\nFeb-83,2", "two-digit years"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"<html><table></table></html>", "web page"),
        (bytes(range(256)), "not text"),
        ('a,b\n1,"2\n3,4\n5,"6" x\n7,"8', "row 2 has a stray"),
    ],
)
def test_what_cannot_be_read_is_named(contents, message, read):
    with pytest.raises(brs.InputError, match=message):
        read(contents)


def test_limits(read, monkeypatch):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"], book.active["FZZ1000000"] = "a", 1
    book.save(stream)
    with pytest.raises(brs.InputError, match="limit of 50,000,000 cells"):
        read(stream.getvalue())
    with pytest.raises(brs.InputError, match="limit of 5,000 columns"):
        read("a," * 6000 + "\n1,2")
    monkeypatch.setitem(LIMITS, "bytes when unpacked", 10_000)
    with pytest.raises(brs.InputError, match="when unpacked"):
        read(zipped(table="a\n" * 10_000))


BULK = "unit,road,geo\\TIME_PERIOD\t2000 \t2001 \t2002 \t2003 \t2004 \t2005 \n" + "\n".join(
    f"NR,{road},{geo}\t{values}"
    for road in ("TOTAL", "URBAN")
    for geo, values in {
        "EL": "2000 \t1990 \t1970 b\t1960 \t1950 \t1930 p",
        "NA": "500 \t: \t510 \t505 \t500 \t490 ",
        "DE": "7500 \t7400 \t7300 \t3600 \t3550 \t3500 ",
        "EU27_2020": "9 \t9 \t9 \t9 \t9 \t9 ",
        "QQ": "1 \t1 \t1 \t1 \t1 \t1 ",
        "FR": "1 \t1 \t1 \t1 \t1 \t1 ",
    }.items()
)
FLEET = "Cars, in thousands\n\nCountry,2000,2001,2002,2003,2004,2005\n" + "\n".join(
    f"{name},10,10,10,10,10,10" for name in ("Greece", "Namibia", "Germany", "Euro area")
)


def test_a_panel_from_different_sources(tmp_path):
    (tmp_path / "deaths.tsv").write_text(BULK)
    (tmp_path / "cars.csv").write_text(FLEET)
    deaths, cars = (
        {"file": tmp_path / "deaths.tsv"},
        {"file": tmp_path / "cars.csv", "multiply": 1000},
    )
    with pytest.raises(brs.InputError, match=r"differ in: road \(TOTAL, URBAN\)"):
        brs.read_panel({"deaths": deaths, "cars": cars})
    with pytest.warns(brs.DataWarning) as caught:
        panel = brs.read_panel({"deaths": deaths | {"filter": {"road": "total"}}, "cars": cars})
    assert panel.set_index(["country", "year"]).loc["GRC", 2005].tolist() == [1930, 10_000]
    assert set(panel["country"]) == {"DEU", "GRC", "NAM"}
    for finding in (
        "aside: EU27_2020",
        "aside: Euro area",
        "a country: QQ",
        "no figures for FRA",
        "gaps at NAM 2001",
        "breaks at GRC 2002",
        "jumps at DEU 2003.",
    ):
        assert finding in str(caught[0].message)


def test_a_model_names_the_dimension_behind_duplicate_periods(read):
    with pytest.raises(brs.InputError, match=r"road \(TOTAL, URBAN\)"):
        brs.StateSpace("log(value) ~ 1", "year", group="geo").fit(read(BULK))


def test_crashes_are_counted_with_true_zeros():
    crashes = pd.DataFrame(
        {
            "when": ["2020-01-31", "2020-03-01", "2020-03-02"],
            "road": list("aab"),
            "killed": [1, 0, 2],
        }
    )
    counted = brs.count_crashes(crashes, "when", group="road", totals=["killed"], end="2020-04")
    assert counted["crashes"].tolist() == [1, 0, 1, 0, 0, 0, 1, 0]
    assert counted["killed"].tolist() == [1, 0, 0, 0, 0, 0, 2, 0]


def test_the_read_command_prints_csv_that_holds_no_formula(tmp_path, capsys):
    (tmp_path / "t.csv").write_text("site;n\n=1+1;1,5\nb;-2\nc;3")
    filters = ["--filter", "site==1+1", "--filter", "site=b"]
    assert main(["read", str(tmp_path / "t.csv"), *filters, "--csv"]) == 0
    printed = capsys.readouterr()
    assert printed.out == "\ufeffsite,n\n'=1+1,1.5\nb,-2\n"
    assert "semicolon" in printed.err


def test_the_read_command_shows_the_head_the_tail_and_the_types(tmp_path, capsys):
    rows = "".join(f"s{i},2020-01-{i % 28 + 1:02},{i}.5\n" for i in range(20_000))
    (tmp_path / "t.csv").write_text(f"site,date,km\n{rows}")
    assert main(["read", str(tmp_path / "t.csv")]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert len(lines) < 25 and lines[1][0] == "s0" and ["s19999", "2020-01-08", "19999.5"] in lines
    assert lines[-3:] == [["site", "text", "0"], ["date", "dates", "0"], ["km", "numbers", "0"]]


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (["צומת הגפן", "מחלף השלום", "כיכר העיר"], "cp1255"),
        (["แยกบ้านใหม่", "สะพานท่าข้าม", "ทางเข้าตลาดสด"], "cp874"),
        (["Łódź", "Kraków", "Białystok"], "cp1250"),
        (["Москва", "Тверь", "Новгород"], "cp1251"),
    ],
)
def test_code_pages(names, encoding, read):
    text = "place,n\n" + "".join(f"{name},{i}\n" for i, name in enumerate(names))
    assert read(text.encode(encoding))["place"].tolist() == names


@pytest.mark.parametrize("count", [3, 40_000])
def test_rows_of_any_length_and_quoted_cells_keep_their_places(count, read):
    row = 'a , "x, ""y""\nz",7\n'
    table = read(f"Title\n\nid, note, n\n{row * count}b,short\n{row}")
    assert len(table) == count + 2 and set(table["note"]) == {'x, "y" z', "short"}
    assert table["n"].isna().tolist() == [False] * count + [True, False]
