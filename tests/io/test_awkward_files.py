"""Files that could be misread in silence, or refused for no good reason. None is real."""

import datetime as dt
import io
import os
import re
import struct
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlsxwriter
import xlwt

import bayes_rs as brs
from bayes_rs.cli import main
from bayes_rs.engine.kernels import compiling
from bayes_rs.io.cells import LIMITS
from bayes_rs.study.templates import template
from tests.io.test_layouts import notes, sheet, written

pytestmark = pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")


def workbook(fill):
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream) as book:
        first = book.add_worksheet("Deaths")
        for row, cells in enumerate([("year", "n"), (2001, 5), (2002, 6), (2003, 7)]):
            first.write_row(row, 0, cells)
        fill(book, first)
    return stream.getvalue()


def ods(*rows):
    """Two sheets, each padded to a million rows as Excel does."""
    padding = (
        '<table:table-row table:number-rows-repeated="1048570">'
        '<table:table-cell table:number-columns-repeated="16384"/></table:table-row>'
    )
    body = "".join(f"<table:table-row>{''.join(row)}</table:table-row>" for row in rows)
    tables = (
        f'<table:table table:name="Cover">{padding}</table:table>'
        f'<table:table table:name="A &amp; B">{body}{padding}</table:table>'
    )
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest/>")
        file.writestr(
            "content.xml",
            f"<office:document-content><office:spreadsheet>{tables}</office:spreadsheet></office:document-content>",
        )
    return stream.getvalue()


def cell(value, more=""):
    kind = "string" if isinstance(value, str) else f'float" office:value="{value}'
    text = f"<text:p>{value}</text:p>"
    return f'<table:table-cell office:value-type="{kind}"{more}>{text}</table:table-cell>'


def test_a_hidden_sheet_is_read_only_by_name(read):
    def fill(book, _):
        other = book.add_worksheet("Old")
        other.write_column(0, 0, ["n", *range(100, 190)])
        other.hide()

    table = read(workbook(fill))
    assert table["n"].sum() == 18 and "Hidden sheets are passed over: Old" in notes(table)
    assert len(read(workbook(fill), sheet="Old")) == 90


def test_padding_and_other_sheets_do_not_count_towards_the_limit(read):
    def fill(book, first):
        first.write_blank(1_000_000, 4000, None, book.add_format({"bold": True}))
        book.add_worksheet("Far").write(1_000_000, 4000, 1)

    assert len(read(workbook(fill), sheet="Deaths")) == 3
    assert len(read(ods([cell("year"), cell("n")], [cell(2001), cell(5)]))) == 1


def test_the_limit_counts_every_sheet_and_every_copy_of_a_text(read, monkeypatch):
    def far_cells(book, _):
        for i in range(6):
            book.add_worksheet(f"Notes {i}").write(999_999, 48, "x")

    with pytest.raises(brs.InputError, match="limit of 50,000,000 cells.*`sheet`"):
        read(workbook(far_cells))
    assert len(read(workbook(far_cells), sheet="Deaths")) == 3
    book, stream = xlwt.Workbook(), io.BytesIO()
    for name in "abcd":
        page = book.add_sheet(name)
        page.write(0, 0, "x"), page.write(65_535, 255, "x")
    book.save(stream)
    with pytest.raises(brs.InputError, match="limit of 50,000,000 cells"):
        read(stream.getvalue())
    monkeypatch.setitem(LIMITS, "bytes when unpacked", 1_000_000)
    for contents in (
        workbook(lambda _, first: first.write_column(0, 3, ["x" * 30_000] * 40)),
        ods([cell("x" * 30_000, ' table:number-columns-repeated="40"')]),
    ):
        with pytest.raises(brs.InputError, match="when unpacked"):
            read(contents)


def with_an_error(kind):
    if kind == "xlsx":
        return workbook(lambda _, first: first.write_formula("B3", "=1/0", None, "#DIV/0!"))
    book, stream = xlwt.Workbook(), io.BytesIO()
    page = book.add_sheet("A")
    for row, cells in enumerate([("year", "n"), (2001, 5), (2002,), (2003, 7)]):
        for column, value in enumerate(cells):
            page.write(row, column, value)
    page.row(2).set_cell_error(1, "#DIV/0!")
    book.save(stream)
    return stream.getvalue()


@pytest.mark.parametrize("kind", ["xlsx", "xls"])
def test_an_error_cell_is_named(kind, read):
    with pytest.warns(brs.DataWarning, match=r"B3 \(#DIV/0!\)"):
        assert read(with_an_error(kind))["n"].fillna(-1).tolist() == [5, -1, 7]


def test_a_formula_that_was_never_worked_out_is_not_a_zero(read):
    book, stream = openpyxl.load_workbook(io.BytesIO(workbook(lambda *_: None))), io.BytesIO()
    book.active["B3"] = "=B2+1"
    book.save(stream)
    for contents in (stream.getvalue(), workbook(lambda _, first: first.write("B3", "=B2+1"))):
        with pytest.warns(brs.DataWarning, match=r"B3 \(a formula with no stored value"):
            assert read(contents)["n"].isna().tolist() == [False, True, False]
    worked_out = workbook(lambda _, first: first.write_formula("B3", "=B2+1", None, 6))
    assert read(worked_out)["n"].tolist() == [5, 6, 7]


def integers(*values):
    return struct.pack(f">{len(values)}i", *values)


def r_vector(kind, count, body, **attributes):
    pairs = b"".join(
        integers(0x402, 1, 0x40009, len(key)) + key.replace("_", ".").lower().encode() + value
        for key, value in attributes.items()
    )
    flags = kind | 0x200 * bool(attributes) | 0x100 * ("Class" in attributes)
    return integers(flags, count) + body + (pairs + integers(254) if attributes else b"")


def r_texts(*texts, encoding="ascii"):
    flags, encoded = 0x40009 if encoding == "ascii" else 9, [own.encode(encoding) for own in texts]
    return r_vector(16, len(texts), b"".join(integers(flags, len(own)) + own for own in encoded))


def rds(column, native=b"UTF-8"):
    """A data frame of two rows."""
    about = {"names": r_texts("x", "n"), "Class": r_texts("data.frame")}
    about["row_names"] = r_vector(13, 2, integers(-(2**31), -2))
    frame = r_vector(19, 2, column + r_vector(13, 2, integers(1, 2)), **about)
    return b"X\n" + integers(3, 0x40100, 0x30500, len(native)) + native + frame


def doubles(values, *classes, form=">2d", **more):
    return r_vector(14, 2, struct.pack(form, *values), Class=r_texts(*classes), **more)


NEW_YEAR = pd.Timestamp("2020-01-01 00:30", tz="Australia/Sydney").timestamp()


@pytest.mark.parametrize(
    ("column", "first"),
    [
        (
            r_vector(13, 2, integers(18262, -(2**31)), Class=r_texts("IDate", "Date")),
            pd.Timestamp("2020"),
        ),
        (
            doubles([NEW_YEAR, np.nan], "POSIXct", tzone=r_texts("Australia/Sydney")),
            pd.Timestamp("2020-01-01 00:30"),
        ),
        (doubles([2020 + 1 / 12, np.nan], "yearmon"), pd.Timestamp("2020-02")),
        (doubles([18293, np.nan], "yearmonth", "vctrs_vctr"), pd.Timestamp("2020-02")),
        (doubles([5_000_000_000, -(2**63)], "integer64", form=">2q"), 5_000_000_000),
        (doubles([2**60 + 1, -(2**63)], "integer64", form=">2q"), str(2**60 + 1)),
    ],
    ids=["IDate", "POSIXct", "yearmon", "yearmonth", "integer64", "a long id"],
)
def test_rs_classes_keep_their_meaning(column, first, read):
    values = read(rds(column))["x"]
    assert values[0] == first and pd.isna(values[1])


def test_rs_times_with_no_zone_and_its_encodings(read):
    with pytest.warns(brs.DataWarning, match="UTC"):
        assert read(rds(doubles([NEW_YEAR] * 2, "POSIXct")))["x"][0].year == 2019
    towns = r_texts("Łódź", "Opole", encoding="cp1250")
    assert (
        read(rds(towns, b"CP1250"))["x"][0] == read(rds(towns), encoding="cp1250")["x"][0] == "Łódź"
    )
    with pytest.raises(brs.InputError, match="encoding='cp1250'"):
        read(rds(towns))


@pytest.mark.parametrize(
    ("write", "form"),
    [(pyreadstat.write_sav, own) for own in ("MOYR8", "QYR8", "WKYR10", "ADATE10")]
    + [
        (pyreadstat.write_xport, own)
        for own in ("MONYY7.", "YYQ6.", "YYMMN6.", "WEEKV9.", "DATE9.")
    ],
)
def test_formats_of_periods_are_dates(write, form, tmp_path):
    table = pd.DataFrame({"when": [dt.date(2018, 1, 1), None, dt.date(2018, 10, 1)], "n": 5.0})
    write(table, tmp_path / "t", variable_format={"when": form, "n": "F8.0"})
    found = brs.read_table(tmp_path / "t")
    assert found["when"].dt.month.fillna(0).tolist() == [1, 0, 10] and found["when"][0].year == 2018
    assert found["n"].tolist() == [5, 5, 5]


LAYOUTS = {
    "words that begin a name": (
        "|RURAL||||URBAN\n||OTHER||||OTHER\nSTATE|MAIN|TRUNK|LOCAL|TOTAL|MAIN|TRUNK|LOCAL|TOTAL|UNKNOWN|TOTAL\nA|1|2|3|6|4|5|6|15|1|22\nB|2|2|3|7|4|5|7|16|0|23",
        "STATE|RURAL MAIN|RURAL OTHER TRUNK|RURAL LOCAL|RURAL TOTAL|URBAN MAIN|URBAN OTHER "
        "TRUNK|URBAN LOCAL|URBAN "
        "TOTAL|UNKNOWN|TOTAL\nA|1|2|3|6|4|5|6|15|1|22\nB|2|2|3|7|4|5|7|16|0|23",
    ),
    "headings under years": (
        "|2019||||2020\n|Men||Women||Men||Women\nland|a|b|a|b|a|b|a|b\nX|1|2|3|4|5|6|7|8",
        "land|year|Men a|Men b|Women a|Women b\nX|2019|1|2|3|4\nX|2020|5|6|7|8",
    ),
    "months over measures": (
        "|Gennaio||Febbraio\nstrada|morti|feriti|morti|feriti\nA|1|20|3|40",
        "strada|month|morti|feriti\nA|1|1|20\nA|2|3|40",
    ),
    "years over months over measures": (
        "|2019||||2020\n|Jan||Feb||Jan||Feb\nland|a|b|a|b|a|b|a|b\nX|1|2|3|4|5|6|7|8",
        "land|date|a|b\nX|2019-01-01|1|2\nX|2019-02-01|3|4\nX|2020-01-01|5|6\nX|2020-02-01|7|8",
    ),
    "years over quarters": (
        "|2019||2020\nland|Q1|Q2|Q1|Q2\nX|1|2|3|4",
        "land|date|value\nX|2019-01-01|1\nX|2019-04-01|2\nX|2020-01-01|3\nX|2020-04-01|4",
    ),
    "centred over names that differ": (
        "||Rural|||Urban\nstate|x|b|c|y|b|c\nA|1|2|3|4|5|6",
        "state|Rural x|Rural b|Rural c|Urban y|Urban b|Urban c\nA|1|2|3|4|5|6",
    ),
    "a column after the last heading": (
        "|Rural||Urban\nstate|a|b|a|b|people\nA|1|2|3|4|90",
        "state|Rural a|Rural b|Urban a|Urban b|people\nA|1|2|3|4|90",
    ),
    "a first row of small counts": ("site|a|b\nA|<5|<5\nB|13|14\nC|15|11\nD|12|19",) * 2,
    "months after a point": (
        "land|2021.09|2021.10\nA|1|2",
        "land|date|value\nA|2021-09-01|1\nA|2021-10-01|2",
    ),
    "a period with a note, among other names": (
        "Title\nland|code|2021|2022 [note 1]|change\nA|E1|1|2|5\nB|E2|3|4|6",
        "land|code|change|year|value\nA|E1|5|2021|1\nA|E1|5|2022|2\nB|E2|6|2021|3\nB|E2|6|2022|4",
    ),
    "numbers as names": ("street|hurt|1|2\nA|3|car|bus\nB|0|van|car",) * 2,
    "ages as names": ("land|0-14|15-24|25-64\nA|3|9|40\nB|1|7|22",) * 2,
    "names that clash": ("land|n|n\nA|1|2", "land|n_1|n_2\nA|1|2"),
    "marks for units": ("land|year|n\n||-\nA|2010|5\nA|2011|6", "land|year|n\nA|2010|5\nA|2011|6"),
    "cells that stay text": ("id|house\n1|100\n2|7\n3|9\n4|150 N\n5|318 E\n6|1.50 p",) * 2,
}


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("as_workbook", [False, True])
def test_layouts(name, as_workbook, read):
    text, expected = LAYOUTS[name]
    width = max(line.count("|") for line in text.splitlines())
    padded = "\n".join(line + "|" * (width - line.count("|")) for line in text.splitlines())
    assert written(read(sheet(text) if as_workbook else padded)) == expected


def test_headings_become_a_column_if_that_is_asked(read):
    table = read("|Rural||Urban|\nland|a|b|a|b\nX|1|2|3|4", wide=True)
    assert written(table) == "land|heading|a|b\nX|Rural|1|2\nX|Urban|3|4"


def test_quoted_thousands_and_a_long_cell(read):
    with pytest.warns(brs.DataWarning, match="'5,120' is read as 5120"):
        assert read('a,n\nx,2\ny,"5,120"')["n"].tolist() == [2, 5120]
    assert read('a,n,rate\nx,2,"0,5"\ny,"5,120","1,25"')["n"].tolist() == [2, 5.12]
    line = f"LINESTRING({'1.5 2.5, ' * 30_000}0 0)"
    assert read(f'n,wkt\n1,"{line}"\n2,POINT')["wkt"][0] == line


def test_korean_text(read):
    assert list(read("시도,사망자수\n서울,5".encode("cp949"))) == ["시도", "사망자수"]


def test_the_sum_of_a_group_is_set_aside_in_a_long_table(read):
    rows = [
        f"{place},{year},{n + year % 7 * k}"
        for year in range(2010, 2014)
        for place, n, k in (("North", 100, 1), ("Land", 350, 3), ("East", 200, 1), ("West", 50, 1))
    ]
    text = "\n".join(["place,year,n", *rows])
    assert set(read(text)["place"]) == {"North", "East", "West"}
    assert read(text, filter={"place": "Land", "year": 2010})["n"].tolist() == [353]
    assert (
        len(read(text, keep_totals=True)) == len(read(text.replace("West,201", "West,200"))) == 16
    )


@pytest.mark.parametrize(
    ("places", "expected"),
    [
        ("Norway Australia Vic NSW SA Qld", "AUS NOR"),
        ("DE DEA DEB FR FRB FRC SA", "DEU FRA SAU"),
        ("Norway Sweden UK Kosovo EU27", "GBR NOR SWE XKX"),
    ],
)
def test_a_code_among_regions_is_no_country(places, expected, tmp_path):
    (tmp_path / "t.csv").write_text(
        "geo,2019,2020\n" + "".join(f"{own},1,2\n" for own in places.split())
    )
    assert " ".join(brs.read_panel({"n": tmp_path / "t.csv"})["country"].unique()) == expected


def test_months_are_not_years():
    table, model = (
        pd.DataFrame({"month": np.arange(1, 31), "n": np.arange(30) % 7}),
        brs.StateSpace("n ~ 1", "month"),
    )
    with pytest.raises(brs.InputError, match="does not say of which year"):
        model.describe(table[:12])
    assert "true of one month" in model.describe(table)


def test_a_row_is_named_as_the_file_numbers_it(read):
    table = read(
        "Title,\n\nid,n\n" + "".join(f"{i},{'No' if i == 40 else i % 7}\n" for i in range(60))
    )
    model = brs.CountRegression("n ~ 1")
    for own, where in (
        (table, "row 44 of the file"),
        (table[table["id"] > 20].sort_values("id", ascending=False), "row 44 of the file"),
        (table[10:].reset_index(drop=True), r"row 30\. "),
        (table[::-1].reset_index(drop=True), r"row 19\. "),
    ):
        with pytest.raises(brs.InputError, match=where):
            model.describe(own)


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("date,n\n1/14/22,0\n10/25/22,1", 1),
        ("date;n\n01.02.22 10:30;1.234\n14.02.22 08:00;2.345", 4),
        ("1.5,2.5\n3.5,4.5", 2),
        ("land,2019,2019Q1\nA,1,2", 1),
    ],
)
def test_every_remedy_that_is_suggested_works(text, count, read):
    with pytest.raises(brs.InputError) as refusal:
        read(text)
    calls = re.search(r"read with (.*?)\.( [A-Z]|$)", str(refusal.value))[1].split(" or with ")
    assert len(calls) == count
    assert all(len(read(text, **eval(f"dict({call})"))) for call in calls)


@pytest.mark.parametrize("option", ["draws", "tune", "chains"])
def test_absurd_sizes_are_refused_at_once(option):
    with pytest.raises(brs.InputError, match=f"`{option}` can be at most"):
        brs.StateSpace("n ~ 1", "year").fit(None, **{option: 10**9})


def test_a_cache_whose_paths_would_be_too_long_is_passed_over(tmp_path, monkeypatch):
    folder = str(tmp_path)
    while len(folder) < os.pathconf("/", "PC_PATH_MAX") - 120:
        folder += "/" + "d" * 50
    monkeypatch.setattr("numba.config.CACHE_DIR", folder)
    assert not str(compiling._cache_folder.__wrapped__()).startswith(folder)


def test_output_in_a_legacy_code_page(tmp_path):
    (tmp_path / "t.csv").write_text(
        "year,Łódź\n" + "".join(f"{2000 + i},{50 + i % 7}\n" for i in range(20)), "utf-8"
    )
    model = 'kind = "arima", formula = "log(Łódź) ~ 1", time = "year"'
    (tmp_path / "s.toml").write_text(f'data.file = "t.csv"\nmodel = {{{model}}}', "utf-8")
    command, legacy = (
        [sys.executable, "-m", "bayes_rs", "check", "s.toml"],
        os.environ | {"PYTHONIOENCODING": "cp1252"},
    )
    assert b"is ready to run" in subprocess.check_output(command, cwd=tmp_path, env=legacy)


@pytest.mark.long
def test_files_that_are_open_elsewhere_cost_no_other_result(tmp_path, monkeypatch, capsys):
    def replace(source, target, usual=os.replace):
        if target.name in ("report.docx", "fit.nc") if hasattr(target, "name") else False:
            raise PermissionError(13, "Access is denied")
        usual(source, target)

    monkeypatch.setattr(os, "replace", replace)
    study = re.sub(r"(?m)^formats.*", "", template("seatbelts"))
    (tmp_path / "s.toml").write_text(f'formats = ["docx", "html"]\n{study}')
    assert main(["run", str(tmp_path / "s.toml"), "--out", str(tmp_path / "out")]) == 2
    assert re.search(
        "report.docx cannot be replaced. If it is open in Word.*The fit is saved",
        capsys.readouterr().err,
    )
    assert (tmp_path / "out/report.html").exists()
    assert brs.load(next((tmp_path / "out").glob("fit-*.nc"))).diagnose().ok
