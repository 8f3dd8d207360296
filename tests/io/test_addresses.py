"""Tables that are read from an address, against a server of the tests' own on loopback."""

import datetime as dt
import gzip
import hashlib
import http.server
import io
import pickle
import re
import threading
import time
import zipfile

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.cli import main
from bayes_rs.io import download
from bayes_rs.io.cells import LIMITS
from bayes_rs.study.templates import find_demo
from tests.helpers import outside

TABLE = b"year,deaths\n2019,108\n2020,93\n2021,80\n"
GZIP = {"Content-Encoding": "gzip", "Content-Length": None}


class Publisher(http.server.BaseHTTPRequestHandler):
    """Gives each path's answers in turn, and then the last one again and again."""

    def do_GET(self):
        self.server.asked.append(self.path)
        answers = self.server.answers[self.path]
        answer = answers.pop(0) if len(answers) > 1 else answers[0]
        status, headers, body = answer if isinstance(answer, tuple) else (200, {}, answer)
        time.sleep(headers.get("Delay", 0))
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | headers).items():
            if value is not None:
                self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYES_RS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Publisher) as own:
        own.answers, own.asked, own.url = {}, [], f"http://127.0.0.1:{own.server_port}"
        threading.Thread(target=own.serve_forever, args=(0.01,), daemon=True).start()
        yield own
        own.shutdown()


def copies(folder):
    return list(folder.rglob("*.pkl"))


def grow_old(folder):
    then = dt.datetime(2001, 9, 9, tzinfo=dt.UTC)
    for path in copies(folder):
        copy = pickle.loads(path.read_bytes()) | {"created_at": then, "expires": then}
        path.write_bytes(pickle.dumps(copy))


def test_a_file_is_fetched_once_and_its_date_and_checksum_noted(server):
    server.answers["/deaths?format=csv"] = [TABLE]
    for _ in range(2):
        table = brs.read_table(f"{server.url}/deaths?format=csv")
    assert table["deaths"].tolist() == [108, 93, 80] and len(server.asked) == 1
    note = table.attrs["notes"][0]
    assert hashlib.sha256(TABLE).hexdigest() in note and re.search(r"on \d{4}-\d\d-\d\d", note)


@pytest.mark.parametrize(
    "path", ["/t?format=csv&api_key=secret", "/t?secret", "/t;s=secret", "/a1b2secret3c4d5e6f/t"]
)
def test_keys_are_kept_out_of_notes_errors_and_the_cache(server, path, tmp_path):
    server.answers[path] = [(403, {}, b""), b"a,b", (200, GZIP, gzip.compress(TABLE))]
    url, said = server.url.replace("//", "//me:secret@") + path, []
    for _ in range(2):
        with pytest.raises(brs.InputError) as refusal:
            brs.read_table(url)
        said.append(refusal.value)
    said.append(brs.read_table(url).attrs)
    said += [(path, path.read_bytes()) for path in tmp_path.rglob("*") if path.is_file()]
    assert copies(tmp_path)[0].parent.stat().st_mode & 0o077 == 0
    assert "secret" not in str(said) and ("format=csv" in str(said)) == ("format" in path)


def test_a_cache_that_cannot_be_written_is_done_without(server, tmp_path):
    (tmp_path / "cache").write_text("a file, where the folder should be")
    server.answers["/t"] = [TABLE]
    assert len(brs.read_table(f"{server.url}/t")) == 3


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((200, {"Delay": 0.6}, TABLE), "timed out"),
        ((429, {"Retry-After": 3600}, b"slow down"), "429"),
        ((404, {}, b"<html>"), "404"),
        (b"\n<!DOCTYPE html><html>Maintenance</html>", "a web page"),
        ((200, {"Content-Length": 900}, TABLE), "cut off"),
        ((200, {"Content-Length": 10**12}, TABLE), "limit"),
        ((200, {"Content-Length": None}, TABLE * 100), "limit"),
        (b"", "empty"),
        (b'<meta charset="utf-8"><title>Maintenance</title>', "a web page"),
        (b'{"error": "quota"}', "JSON"),
        (b"Unavailable\nSorry", "words, and no table"),
        ((200, GZIP, gzip.compress(TABLE)[:-12]), "cut off"),
    ],
)
def test_a_failure_is_named_and_costs_no_earlier_copy(
    server, tmp_path, monkeypatch, answer, message
):
    monkeypatch.setattr(download, "PATIENCE", 0.3)
    monkeypatch.setitem(LIMITS, "bytes", 1000)
    server.answers["/t"] = [answer, TABLE, answer]
    with pytest.raises(brs.InputError, match=message):
        brs.read_table(f"{server.url}/t")
    assert not copies(tmp_path)
    brs.read_table(f"{server.url}/t")
    grow_old(tmp_path / "cache")
    with pytest.warns(brs.DataWarning, match="the copy of 2001-09-09 is used"):
        assert len(brs.read_table(f"{server.url}/t")) == 3


def test_a_moved_file_is_followed_and_an_old_copy_is_renewed(server, tmp_path):
    server.answers["/t"] = [(302, {"Location": "/new"}, b"")]
    server.answers["/new"] = [TABLE, TABLE + b"2022,116\n"]
    assert len(brs.read_table(f"{server.url}/t")) == 3
    assert len(brs.read_table(download.Download(f"{server.url}/t", online=False))) == 3
    grow_old(tmp_path / "cache")
    assert len(brs.read_table(f"{server.url}/t")) == 4


def test_only_web_addresses_are_fetched():
    with pytest.raises(brs.InputError, match="begins with https"):
        brs.read_table("file:///deaths.csv")


def test_the_publishers_own_layouts(server):
    files = {"/oecd": "oecd_data_explorer.csv", "/bank": "worldbank_population.zip"}
    server.answers = {p: [outside(f"exports/{name}").read_bytes()] for p, name in files.items()}
    chosen = {"MEASURE": "FATALITIES", "UNIT_MEASURE": "PS", "FREQ": "A"}
    sources = {"deaths": {"url": f"{server.url}/oecd", "filter": chosen}}
    with pytest.warns(brs.DataWarning, match="aggregates set aside"):
        panel = brs.read_panel(sources | {"population": f"{server.url}/bank"})
    assert panel.set_index(["country", "year"]).at[("AUT", 1972), "deaths"] == 2948


def invented_exports():
    """In the layouts of the OECD's Data Explorer and of the World Bank."""
    rng, years = np.random.default_rng(0), np.arange(2005, 2022)
    rates = {"NOR": 2e-5, "FRA": 5e-5, "POL": 8e-5, "ITA": 6e-5}
    deaths = pd.concat(
        pd.DataFrame(
            {"STRUCTURE": "DATAFLOW", "REF_AREA": code, "FREQ": "A", "MEASURE": measure}
            | {"UNIT_MEASURE": "PS", "TIME_PERIOD": years}
            | {"OBS_VALUE": rng.poisson(many * 3e7 * rate * 0.97 ** (years - 2019.0))}
            | {"OBS_STATUS": "A", "UNIT_MULT": 0}
        )
        for code, rate in rates.items()
        for measure, many in (("FATALITIES", 1), ("INJURED", 40))
    )
    lines = ['"Data Source","World Development Indicators",', ""]
    lines.append("Country Name,Country Code,Indicator Code," + ",".join(map(str, years)))
    lines += [f"{code},{code},SP.POP.TOTL" + ",30000000" * len(years) for code in rates]
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("API_SP.POP.TOTL.csv", "\n".join(lines))
        file.writestr("Metadata_Country.csv", "a,b")
    return deaths.to_csv(index=False).encode(), archive.getvalue()


@pytest.mark.long
def test_the_oecd_study_goes_to_the_network_only_when_told(server, tmp_path, capsys):
    addresses = iter([f"{server.url}/oecd", f"{server.url}/bank"])
    text = re.sub(r'https://[^"]+', lambda _: next(addresses), find_demo("oecd").read_text())
    (study := tmp_path / "oecd.toml").write_text(text)
    oecd, bank = invented_exports()
    server.answers = {"/oecd": [oecd], "/bank": [bank]}
    command = ["run", str(study), "--out", str(tmp_path / "out")]
    assert main(command) == 2 and "Add --download" in capsys.readouterr().err
    assert not server.asked

    assert main([*command, "--download"]) == 0
    assert pd.read_csv(tmp_path / "out/standing.csv")["group"].tolist() == [
        "NOR",
        "FRA",
        "ITA",
        "POL",
    ]
    assert len(pd.read_csv(tmp_path / "out/target.csv")) == 5
    assert hashlib.sha256(oecd).hexdigest() in (tmp_path / "out/report.html").read_text("utf-8")

    grow_old(tmp_path / "cache")
    study.write_text(text.replace('per = "population"', 'per = "people"'))
    assert main(command) == 2 and "people" in capsys.readouterr().err  # so it read the copies
    assert len(server.asked) == 2
