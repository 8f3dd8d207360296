"""Tables as agencies lay them out, and files of crash records. All the figures are made up."""

import bz2
import io
import lzma
import tarfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata

import bayes_rs as brs
from bayes_rs.io import cells as limits

pytestmark = pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")


def sheet(text, merged=()):
    """A workbook, from cells that are split by bars."""
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for line in text.splitlines():
        book.active.append(
            [int(x) if x.isdecimal() else x or None for x in line.split("|")] or [None]
        )
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(stream)
    return stream.getvalue()


def written(table):
    return table.to_csv(index=False, sep="|", lineterminator="\n").strip()


def notes(table):
    return " ".join(table.attrs["notes"])


ABOUT = "Made on 01/02/2024\nDataset:|Cars\n\nTime frequency||Annual\nUnit of measure||Number\n"
LEGEND = "\n\nSpecial value\n:|no figure\ne|estimated"
LAYOUTS = {
    "stacked": (
        "Title\n\n|RURAL||URBAN\nSTATE|MAIN|MINOR|MAIN|MINOR\n||ROAD||ROAD\nA|1|2|3|4\nB|5|6|7|8",
        "STATE|RURAL MAIN|RURAL MINOR ROAD|URBAN MAIN|URBAN MINOR ROAD\nA|1|2|3|4\nB|5|6|7|8",
    ),
    "centred over its columns": (
        "||Men|||Women\nplace|a|b|c|a|b|c\nX|1|2|3|4|5|6",
        "place|Men a|Men b|Men c|Women a|Women b|Women c\nX|1|2|3|4|5|6",
    ),
    "years over measures": (
        "Land|2019||2020\n|Killed|Hurt|Killed|Hurt\nA|1|20|3|40\nB|5|60|7|80",
        "Land|year|Killed|Hurt\nA|2019|1|20\nA|2020|3|40\nB|2019|5|60\nB|2020|7|80",
    ),
    "measures over years": (
        "|Killed||Hurt\nLand|2019|2020|2019|2020\nA|1|3|20|40\nB|5|7|60|80",
        "Land|year|Killed|Hurt\nA|2019|1|20\nA|2020|3|40\nB|2019|5|60\nB|2020|7|80",
    ),
    "three rows of dimensions": (
        f"{ABOUT}\nTIME|2019||2019\nROAD (Labels)|Total||Urban\n"
        f"GEO (Labels)\nA|9||4\nB|8|e|:{LEGEND}",
        "GEO (Labels)|year|Total|Total_flag|Urban\nA|2019|9||4.0\nB|2019|8|e|",
    ),
    "one year": (
        f"{ABOUT}\nTIME|2019\nGEO (Labels)\nA|9\nB|8|e\nC|7{LEGEND}",
        "GEO (Labels)|year|value|flag\nA|2019|9|\nB|2019|8|e\nC|2019|7|",
    ),
    "the year above the table": (
        f"{ABOUT}Time||2019\n\nSEX (Labels)|Males||Females\n"
        f"GEO (Labels)\nA|9||4\nB|8||3\nC|2||1{LEGEND}",
        "GEO (Labels)|Males|Females|year\nA|9|4|2019\nB|8|3|2019\nC|2|1|2019",
    ),
    "years inside names": (
        "code|name|killed (2019)|killed (2020)|hurt_2019|hurt_2020\n7|A|1|2|30|40",
        "code|name|year|killed|hurt\n7|A|2019|1|30\n7|A|2020|2|40",
    ),
    "years inside the names of a site's variables": (
        "site|length|aadt_2019|aadt_2020\nA|3|10|20",
        "site|length|aadt_2019|aadt_2020\nA|3|10|20",
    ),
    "financial years across": (
        "state|2010/11|2011/12|Total\nA|1|2|3",
        "state|year|value\nA|2010/11|1\nA|2011/12|2",
    ),
    "closing total": (
        "land|year|n\nA|2010|5\nA|2011|6\nTotal||11",
        "land|year|n\nA|2010|5\nA|2011|6",
    ),
    "a total with no name": ("land|n\nA|15\nB|26\nC|9\n|50", "land|n\nA|15\nB|26\nC|9"),
    "years with footnotes": (
        "force|2018|2019 [note 2]|2020 (1)|2021p|2022¹|2023 (provisional)\nA|1|2|3|4|5|6",
        "force|year|value\n" + "\n".join(f"A|{2018 + i}|{i + 1}" for i in range(6)),
    ),
    "a year with a footnote": (
        "year|n\n2019|4\n2020 [note 3]|5",
        "year|year_flag|n\n2019||4\n2020|note 3|5",
    ),
    "years under the names": (
        "land|Deaths|Rate\n|2016|2016\nA|52|15\nB|39|13",
        "land|Deaths|Rate\nA|52|15\nB|39|13",
    ),
    "a rule under the table": (
        "Land|2019|2020\nA|31|32\n__________\n© Office",
        "Land|year|value\nA|2019|31\nA|2020|32",
    ),
    "a table's number above its names": (
        "OCTOBER 2021||||TABLE "
        "FI-20\nSTATE|RURAL||URBAN\n|MAIN|OTHER|MAIN|OTHER\nA|7|1|5|9\nB|1|5|4|9",
        "STATE|RURAL MAIN|RURAL OTHER|URBAN MAIN|URBAN OTHER\nA|7|1|5|9\nB|1|5|4|9",
    ),
    "opening total": ("land|n\nInsgesamt|11\nA|5\nB|6", "land|n\nA|5\nB|6"),
    "a total for each year": (
        "land|year|n\nA|2010|5\nB|2010|6\nTotal|2010|11\nA|2011|1\nB|2011|2\nTotal|2011|3",
        "land|year|n\nA|2010|5\nB|2010|6\nA|2011|1\nB|2011|2",
    ),
    "subtotals": (
        "land|town|n\nA|a|5\nA|b|6\nA|Subtotal|11\nB|c|1\nB|d|2\nB|Subtotal|3",
        "land|town|n\nA|a|5\nA|b|6\nB|c|1\nB|d|2",
    ),
    "sums among months": (
        "JAHR|MONAT|n\n2020|Summe|3\n2020|202001|1\n2020|202002|2",
        "JAHR|MONAT|n\n2020|2020-01-01|1\n2020|2020-02-01|2",
    ),
    "outline": (
        "|land|town|n|m\nRazem|||14|9\n|A||11|5\n||a|5|2\n||b|6|3\n|B||3|4\n||c|1|1\n||d|2|3",
        "land|town|n|m\nA|a|5|2\nA|b|6|3\nB|c|1|1\nB|d|2|3",
    ),
    "a name said once": (
        "land|year|n\nA|2010|5\n|2011|6\nB|2010|1\n|2011|2",
        "land|year|n\nA|2010|5\nA|2011|6\nB|2010|1\nB|2011|2",
    ),
    "a sum among the others": ("land|n\nA|10\nAlles|60\nB|20\nC|30", "land|n\nA|10\nB|20\nC|30"),
    "a sum with a code": (
        "code|name|n|rate\nE0|Land|600|2.1\nE1|a|100|1.5\nE2|b|200|2.5\nE3|c|300|2.2",
        "code|name|n|rate\nE1|a|100|1.5\nE2|b|200|2.5\nE3|c|300|2.2",
    ),
    "a year's sum under its years": (
        "rok|n\n2010|31\n2011|26\n2012|40\nCelkem|97",
        "rok|n\n2010|31\n2011|26\n2012|40",
    ),
    "small subtotals that share a name": (
        "il|ilce|n\nA|a|1\n|b|2\n|c|3\n|Toplam|6\nB|d|5\n|e|5\n|Toplam|10\nC|f|4\n|Toplam|4\nGenel||20",
        "il|ilce|n\nA|a|1\nA|b|2\nA|c|3\nB|d|5\nB|e|5\nC|f|4",
    ),
    "regions above their towns": (
        "place|n|m\nLand|341|35\nNorth|245|16\na|120|9\nb|125|7\nSouth|96|19\nc|66|8\nd|30|11",
        "place|n|m\na|120|9\nb|125|7\nc|66|8\nd|30|11",
    ),
    "two halves": (
        "Title\nland|n|m||land|n|m\nA|3|1||D|9|4\nB|5|2||E|2|0\nC|7|3",
        "land|n|m\nA|3|1\nB|5|2\nC|7|3\nD|9|4\nE|2|0",
    ),
    "three columns of years": (
        "year|n|year|n|year|n\n2001|9|2003|7|2005|5\n2002|8|2004|6|2006|4",
        "year|n\n" + "\n".join(f"{2001 + i}|{9 - i}" for i in range(6)),
    ),
    "a block for each year": (
        "area|year|n|2016 people|year|n|2017 people\nA|2016|1|3|2017|2|4\nB|2016|5|7|2017|6|8",
        "area|year|n|people\nA|2016|1|3\nB|2016|5|7\nA|2017|2|4\nB|2017|6|8",
    ),
    "pages": (
        "Table 2. Deaths\n\n|Men||Women\nland|a|b|a|b\nA|1|2|3|4\nB|5|6|7|8\n"
        "Table 2. Deaths (continued)\n\n|Men||Women\nland|a|b|a|b\nC|2|3|4|5",
        "land|Men a|Men b|Women a|Women b\nA|1|2|3|4\nB|5|6|7|8\nC|2|3|4|5",
    ),
    "a year in one name": (
        "|Rural||Urban||People\ntown|a|b|a|b|in 2017\nA|1|2|3|4|90",
        "town|Rural a|Rural b|Urban a|Urban b|People in 2017\nA|1|2|3|4|90",
    ),
    "two halves of years": (
        "land|2020|2021|land|2020|2021\nA|1|2|C|5|6\nB|3|4|D|7|8",
        "land|year|value\n"
        + "\n".join(f"{'ABCD'[i // 2]}|{2020 + i % 2}|{i + 1}" for i in range(8)),
    ),
    "a section for each year": (
        "land|n|m\n2020\nA|1|2\nB|3|4\n2021\nA|5|6\nB|7|8",
        "year|land|n|m\n2020|A|1|2\n2020|B|3|4\n2021|A|5|6\n2021|B|7|8",
    ),
    "a total within a total": (
        "land|n|m\nA|452|485\nB|857|79\nC|749|856\nGB|2058|1420\nD|315|788\nUK|2373|2208",
        "land|n|m\nA|452|485\nB|857|79\nC|749|856\nD|315|788",
    ),
    "a total with a number for its name": (
        "code|n|m\n1|452|485\n2|857|79\n3|749|856\n99|2058|1420",
        "code|n|m\n1|452|485\n2|857|79\n3|749|856",
    ),
    "names said again": ("land|n\nA|5\nland|n\nB|6", "land|n\nA|5\nB|6"),
    "a category called Total": (
        "damage|cars\nMinor|1\nTotal|2\nMinor|3\nTotal|1\nMinor|2",
        "damage|cars\nMinor|1\nTotal|2\nMinor|3\nTotal|1\nMinor|2",
    ),
    "marks and signs": (
        "a|n|price|lanes\nx|n.p.|$1.5|02\ny|3|$2|04",
        "a|n|price|lanes\nx||1.5|2\ny|3.0|2.0|4",
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("as_workbook", [False, True])
def test_layouts(name, as_workbook, read):
    text, expected = LAYOUTS[name]
    width = max(line.count("|") for line in text.splitlines())
    padded = "\n".join(line + "|" * (width - line.count("|")) for line in text.splitlines())
    assert written(read(sheet(text) if as_workbook else padded)) == expected


def test_merged_cells(read):
    text = "Land|Rural||Urban||All\n|a|b|a|b|c\nX|1|2|3|4|5\n|6|7|8|9|1"
    table = read(sheet(text, ["A1:A2", "B1:C1", "D1:E1", "A3:A4"]))
    assert written(table) == "Land|Rural a|Rural b|Urban a|Urban b|All c\nX|1|2|3|4|5\nX|6|7|8|9|1"


def test_months_across_the_top(read):
    months = pd.date_range("2020", periods=12, freq="MS").strftime("%b")
    table = read(f"Year,{','.join(months)},Total\n2020,{','.join(map(str, range(12)))},66")
    assert table["date"].dt.month.tolist() == (table["value"] + 1).tolist() == list(range(1, 13))


def test_totals_are_named_and_can_be_had(read):
    text = LAYOUTS["a total for each year"][0]
    assert "'Total', in row 4, 7" in notes(read(text))
    assert read(text, filter={"land": "Total"})["n"].tolist() == [11, 3]
    assert len(read(text, keep_totals=True)) == 6
    crossed = [
        f"{land},{sex},{n}" for land in "AB" for sex, n in (("Total", 3), ("M", 1), ("F", 2))
    ]
    table = read("\n".join(["land,sex,n", *crossed]))
    assert len(table) == 6 and "which are kept" in notes(table)


def test_a_panel_multiplies_as_each_row_says(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("REF_AREA,TIME_PERIOD,OBS_VALUE,UNIT_MULT\nAUT,2010,44,3\nBEL,2010,5200,0")
    assert brs.read_panel({"cars": path})["cars"].tolist() == [44_000, 5200]
    with pytest.raises(brs.InputError, match="leave `multiply` out"):
        brs.read_panel({"cars": {"file": path, "multiply": 1000}})
    path.write_text("REF_AREA,TIME_PERIOD,OBS_VALUE,UNIT_MULT\nAUT,2010,44,3")
    assert brs.read_panel({"cars": {"file": path, "multiply": 1000}})["cars"].tolist() == [44_000]


def test_an_odd_cell_is_an_error_only_where_numbers_are_needed(read):
    table = read(
        "n;limit\n" + "\n".join(f"{i};{x}" for i, x in enumerate(["1.200", "2,5", "<40"] * 9))
    )
    assert "'<40' (row 4)" in notes(table) and table["limit"][:3].tolist() == [
        "1.200",
        "2,5",
        "<40",
    ]
    numbers = brs.CountRegression("n ~ limit").rows(table[table["limit"] != "<40"]).columns["limit"]
    assert set(numbers) == {1200, 2.5}
    assert "Priors" in brs.CountRegression("n ~ C(limit)").describe(table)
    with pytest.raises(brs.InputError, match="'<40' in rows 4, 7.* of the file.*`missing`"):
        brs.CountRegression("n ~ limit").describe(table)
    assert read("a,b\nx,1\ny,2\nz,none", missing=["none"])["b"].sum() == 3


@pytest.mark.parametrize(
    "names",
    [
        "an,mois,jour",
        "Jahr,Monat,Tag",
        "año,mes,día",
        "Rok,Miesiąc,Dzień",
        "år,månad,dag",
        "crash_year,crash_month,crash_day",
    ],
)
@pytest.mark.parametrize("year", [2013, 13])
def test_a_date_from_its_parts(names, year, read):
    table = read(f"{names}\n{year},02,19\n{year},3,5")
    assert table["date"].astype(str).tolist() == ["2013-02-19", "2013-03-05"]


def test_parts_that_cannot_be_guessed_can_be_named(read):
    text = "a,b,c\n5,2,2013\n6,3,2013"
    assert "date" not in read(text)
    assert read(text, date=["c", "b", "a"])["date"].dt.day.tolist() == [5, 6]
    assert read(",,n\n2019,März,3\n2019,April,4", header=1)["date"].dt.month.tolist() == [3, 4]


@pytest.mark.parametrize("day", ["", "99", "31"])
def test_one_missing_day_costs_no_other_row_its_date(day, read):
    with pytest.warns(brs.DataWarning, match=r"empty in row 3,"):
        table = read(f"DAY,MONTH,YEAR\n19,1,2015\n{day},2,2015\n17,2,2015")
    assert table["date"].dt.day.fillna(0).tolist() == [19, 0, 17]
    assert brs.count_crashes(table, "date")["crashes"].tolist() == [1, 2]
    with pytest.raises(brs.InputError, match="has no day in row 3 of the file"):
        brs.count_crashes(table, "date", period="week")


@pytest.mark.parametrize(
    "text", ["Month,Year,Day\n1,2020,Monday\n1,2020,Friday", "date\n2020-01\n2020-01"]
)
def test_months_cannot_be_counted_by_week(text, read):
    with pytest.raises(brs.InputError, match="only the month.*period='month'"):
        brs.count_crashes(read(text), "date", period="week")
    assert brs.count_crashes(read(text), "date", period="month")["crashes"].tolist() == [2]


def test_nor_can_firsts_of_months_from_elsewhere():
    table = pd.DataFrame({"date": pd.date_range("2020", periods=4, freq="MS").repeat(3)})
    with pytest.raises(brs.InputError, match="only the month"):
        brs.count_crashes(table, "date", period="day")


def test_a_date_format_touches_only_dates(read):
    table = read("year,killed\n67,56\n00,76", date_format="%y")
    assert table["year"].dt.year.tolist() == [1967, 2000] and table["killed"].tolist() == [56, 76]
    with pytest.raises(brs.InputError, match="name the column with `date`"):
        read("t,killed\n97,56\n00,76", date_format="%y")
    assert read("t,killed\n97,56\n00,76", date_format="%y", date="t")["killed"].sum() == 132


def test_casualties_are_counted_as_crashes_by_their_id():
    table = pd.DataFrame(
        [
            (1, "2020-01-05", "a", 1),
            (1, "2020-01-05", "a", 0),
            (2, "2020-01-09", "b", 1),
            (1, "2021-01-02", "a", 1),
        ],
        columns=["case", "date", "user", "killed"],
    )
    counted = brs.count_crashes(table, "date", period="year", id="case", totals=["killed"])
    assert written(counted) == "date|crashes|records|killed\n2020|2|3|2.0\n2021|1|1|1.0"
    with pytest.warns(brs.DataWarning, match="add up to 1 more"):
        brs.count_crashes(
            table.assign(user=list("abba")), "date", id="case", group=["user", "killed"]
        )


PLAIN = pd.DataFrame({"land": ["A", "B"], "year": [2010, 2011], "rate": [1.5, np.nan]})
FOR_R = PLAIN.astype({"land": pd.StringDtype("python")})


@pytest.mark.parametrize(
    "save",
    [
        lambda path: PLAIN.to_stata(path, write_index=False),
        lambda path: PLAIN.to_stata(path, write_index=False, version=118),
        lambda path: pyreadstat.write_sav(PLAIN, path),
        lambda path: pyreadstat.write_xport(PLAIN, path),
        lambda path: rdata.write_rds(path, FOR_R),
        lambda path: rdata.write_rda(path, {"t": FOR_R}, compression="xz"),
        lambda path: path.write_bytes(bz2.compress(PLAIN.to_csv(index=False).encode())),
        lambda path: path.write_bytes(lzma.compress(PLAIN.to_csv(index=False).encode())),
    ],
)
def test_other_programs_files(save, tmp_path, read):
    save(tmp_path / "saved")
    pd.testing.assert_frame_equal(brs.read_table(tmp_path / "saved"), PLAIN)
    with pytest.raises(brs.InputError, match="damaged"):
        read((tmp_path / "saved").read_bytes()[:60])


def test_value_labels_are_used_only_where_every_value_has_one(tmp_path):
    table = pd.DataFrame({"road": [1, 2], "law": [0, 1], "age": [30, 99]})
    labels = {"road": {1: "rural", 2: "urban"}, "law": {0: "no", 1: "yes"}, "age": {99: "unknown"}}
    table.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    found = brs.read_table(tmp_path / "t.dta")
    assert written(found) == "road|law|age\nrural|0|30\nurban|1|99" and "99 = unknown" in notes(
        found
    )


def packed(kind):
    stream = io.BytesIO()
    if kind == "tar":
        with tarfile.open(fileobj=stream, mode="w:gz") as archive:
            archive.addfile(tarfile.TarInfo("t.csv"))
    else:
        with zipfile.ZipFile(stream, "w") as archive:
            archive.writestr("[Content_Types].xml", "")
            archive.writestr("word/document.xml", "")
    return stream.getvalue()


@pytest.mark.parametrize(
    ("contents", "name"),
    [
        (b"%PDF-1.7", "a PDF"), (b'[{"a": 1}]', "JSON"), (b"SQLite format 3\0", "SQLite"),
        (b"7z\xbc\xaf\x27\x1c", "7-Zip"), (packed("tar"), "a tar archive"),
        (packed("docx"), "Word"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)  # fmt: skip
def test_a_format_that_is_not_read_is_named(contents, name, read):
    with pytest.raises(brs.InputError, match=name):
        read(contents)


def test_what_is_too_large_is_refused_before_it_is_parsed(read, tmp_path, monkeypatch):
    with (tmp_path / "vast").open("wb") as file:
        file.truncate(2_000_000_001)
    with pytest.raises(brs.InputError, match="limit of 2,000,000,000 bytes"):
        brs.read_table(tmp_path / "vast")
    monkeypatch.setattr(limits, "_EXPANSION", 10**15)
    with pytest.raises(brs.InputError, match="GB of memory"):
        read("a,b\n1,2")


@pytest.mark.parametrize(
    "text",
    [
        "street|road|n\nHigh St||4\n|B1040|7\n|A605|2\nMill Rd||5\n|B660|3",
        "id|date|damage|killed\n1|2020-01-03|Part|0\n2|2020-01-13|Part|1\n3|2020-02-23|Total|2",
        "site|road|camera|n\nS1|A1|Fixed|4\nS2||Average speed|7\nS3|A3|Mobile|5",
        "site|damage|n|killed\nS1|Part|14|1\nS2|Slight|8|1\nS3|Total loss|9|2\nS4|Part|19|0",
        "ref|killed\n160219808|1\n16E000123|2",
        "land|n\nA|100\nB|200\nC|300",
        "year|n\n2001|10\n2002|20\n2003|30\n2004|60",
        "land|year|n\nA|2010|40\nA|2011|80\nA|2012|120\nB|2010|50\nB|2011|100\nB|2012|150",
        "route|n\n1.1|3\n1.2|4\n1.10|5",
        "route|n\n1.10|3\n1.20|4\n2.10|5",
        "site|aadt|hgv|n\nNorth|4210|312|3\nSouth|3890|288|5\nBridge|8100|600|2",
        "x|route|n\na|1.2|3\nb|1.10|4",
        "n|ward|lat\n1|3|45.1\n2|8,12|45.2\n3|7|45.3",
    ],
)
def test_records_that_only_look_like_totals_or_numbers_are_left(read, text):
    assert written(read(text)) == text


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("force,2018,2019,2020,2021 YTD\nA,1,2,3,4", "'2021 YTD' stays a column"),
        ("Fiscal year,Month,n\n2019,Jan,2\n2019,Feb,3", "seem to be financial"),
        ("year,month,n\n2019,11,2\n2019,12,3\n2019,1,4\n2019,2,5", "seem to be financial"),
    ],
)
def test_a_doubt_about_the_layout_is_said_aloud(read, text, words):
    with pytest.warns(brs.DataWarning, match=words):
        assert "date" not in read(text)


def test_one_calendar_year_of_several_places_is_not_a_financial_one(read):
    rows = [f"{place},2019,{month},1" for place in "AB" for month in range(1, 13)]
    assert read("\n".join(["place,year,month,n", *rows]))["date"].nunique() == 12


def test_a_second_table_of_other_years_is_refused(read):
    with pytest.raises(brs.InputError, match="row 5 starts another table"):
        read("Region,2017,2018\nNorth,1,2\nSouth,3,4\n\nRegion,2019,2020\nNorth,10,20")


def test_a_start_within_a_period_is_said_to_be_widened():
    crashes = pd.DataFrame({"date": ["2020-01-05", "2020-03-09"]})
    with pytest.warns(brs.DataWarning, match="with 1 from outside"):
        brs.count_crashes(crashes, "date", period="year", start="2020-03-01")


@pytest.mark.parametrize("rounded_to", [1, 500])
def test_no_row_of_a_table_of_random_counts_is_taken_for_a_sum(rounded_to, read):
    rng, lost = np.random.default_rng(0), 0
    for _ in range(150):
        rows, columns, mean = rng.integers(4, 30), rng.integers(1, 4), rng.choice([1, 4, 40, 400])
        table = pd.DataFrame(rng.poisson(mean * rng.lognormal(0, 1, (rows, 1)), (rows, columns)))
        table[0] = table[0] if rounded_to == 1 else (table[0] + 2) * rounded_to
        table = table.add_prefix("n").rename(index="place {}".format).rename_axis("place")
        lost += len(read(table.to_csv())) != rows
    assert lost <= (rounded_to > 1)  # in one, a row is the sum of the others in two columns


@pytest.mark.parametrize(
    ("text", "second"),
    [
        ("Killed\nland|n\nA|1\nB|2\n\nInjured\nland|n\nA|30\nB|40", 7),
        ("Table 1. Towns\nland|n\nA|1\nB|2\nTable 2. Villages\nland|n\nC|30\nD|40", 6),
        ("Walkers\nland|n\nA|1\nB|2\n\nCyclists\nland|n\nC|30\nD|40", 7),
        ("Killed\nland|n\nA|1\nB|2\n\nuser|n\ncar|30\nbus|40", 6),
    ],
)
def test_different_tables_on_one_sheet_are_not_joined(text, second, read):
    with pytest.raises(brs.InputError, match=f"header=2 or with header={second}"):
        read(sheet(text))
    assert read(sheet(text), header=2)["n"].tolist() == [1, 2]
    assert read(sheet(text), header=second)["n"].tolist() == [30, 40]


def test_different_tables_side_by_side_are_not_joined(read):
    with pytest.raises(brs.InputError, match="column 4 starts another table"):
        read(sheet("land|n||user|m\nA|1||car|5\nB|2||bus|6\nC|4"))
    assert len(read(sheet("land|n||land|n\nA|1||A|5\nB|2||B|6\nC|4||C|7"))) == 3


@pytest.mark.parametrize(
    ("cells", "dates"),
    [
        ("2018K1 2018K2", "2018-01-01 2018-04-01"),
        ("1609761600000 1612440000000", "2021-01-04 2021-02-04"),
        ("1609455600000 1625090400000", "2021-01-01 2021-07-01"),
        ("1/14/2023 2/17/2023 45040", "2023-01-14 2023-02-17 2023-04-24"),
        (
            "1/14/2023 44958 44986 45017 45047 45078 45108",
            "2023-01-14 " + " ".join(f"2023-01-0{day}" for day in range(2, 8)),
        ),
    ],
)
def test_dates_as_other_programs_write_them(cells, dates, read):
    table = read("n,CRASH_DATE\n" + "".join(f"1,{cell}\n" for cell in cells.split()))
    assert table["CRASH_DATE"].dt.strftime("%Y-%m-%d").tolist() == dates.split()


def test_one_name_in_two_forms_is_one_group_and_stays_as_written(read):
    names = ["Belc\u00f4te", "Belco\u0302te", "BELCÔTE", "Belc\u00f4te", "Quay", "Quay"]
    text = "place,date\n" + "".join(f"{name},2020-01-1{i}\n" for i, name in enumerate(names))
    table = read(text)
    assert table["place"].tolist() == names and len(read(text, filter={"place": names[0]})) == 4
    counts = brs.count_crashes(table, "date", group="place")
    assert counts.set_index("place")["crashes"].to_dict() == {names[0]: 4, "Quay": 2}
    model = brs.CountRegression("n ~ place + I(place == 'QUAY'):n2")
    rows = model.rows(table.assign(n=range(6), n2=[1, 2, 3, 4, 5, 7]))
    assert set(rows.columns["place"]) == {names[0], "Quay"}


def test_a_panels_years_are_not_the_day_that_it_was_loaded(tmp_path):
    rows = (f"NOR,{year},{n} [1-900],{n},2022-03-04" for year, n in ((2014, 147), (2015, 117)))
    (tmp_path / "t.csv").write_text("\n".join(["Country,TimeDim,Value,NumericValue,Date", *rows]))
    assert written(brs.read_panel({"n": tmp_path / "t.csv"})).endswith("NOR|2015|117.0")


def test_a_zips_largest_table_is_suggested_first(read):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name in "abcdefgh":
            archive.writestr(f"{name}.csv", "code,n\n" + "x,1\n" * (9 if name == "h" else 1))
    with pytest.raises(brs.InputError, match="read with sheet='h.csv'"):
        read(stream.getvalue())


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_quoted_name_with_a_comma_before_a_quote(ending, read):
    text = ending.join(["place,n", "A,1", '"Côte, ""Nord""",2', ""])
    assert read(text.encode())["place"].tolist() == ["A", 'Côte, "Nord"']


def test_a_null_character_is_named(read):
    with pytest.raises(brs.InputError, match="null character|not text"):
        read(("place,n\n" + "Aston,1\n" * 40 + "Bur\0ley,2\n").encode())
