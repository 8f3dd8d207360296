"""Nothing of the user's is written over, and our own files are replaced without a question."""

import io
import json
import os
import re
import zipfile

import docx
import openpyxl
import pytest
import xarray as xr

import bayes_rs as brs
from bayes_rs.cli import main
from bayes_rs.io.writing import sole_use_of
from bayes_rs.questions.requests import run_all
from bayes_rs.study import folder as results
from tests.helpers import fit_at_some_points

STUDY = """
length = "brief"
data.file = "{data}"
model = {{ kind = "arima", formula = "log(fatalities) ~ 1", time = "year" }}
sampling = {{ draws = 50, tune = 50, chains = 2, seed = 1 }}
forecast.horizon = 2
"""
MODEL = brs.Arima("log(fatalities) ~ 1", "year")


def ohio():
    return brs.load_dataset("us_states").query("state == 'Ohio'")


@pytest.fixture(scope="module")
def fit():
    return fit_at_some_points(MODEL, ohio(), 30)


@pytest.fixture
def run(tmp_path):
    """Run a study into its own folder. Gives the exit status."""

    def run(*flags, data="deaths.csv", more=""):
        ohio().to_csv(tmp_path / data, index=False)
        (tmp_path / "study.toml").write_text(STUDY.format(data=data) + more)
        return main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path), *flags])

    return run


@pytest.fixture
def no_sampling(monkeypatch):
    monkeypatch.setattr("bayes_rs.questions.requests.infer", None)


def edit(path):
    if path.suffix == ".docx":
        document = docx.Document(path)
        document.add_paragraph("The minister's comment")
        document.save(path)
    elif path.suffix == ".xlsx":
        book = openpyxl.load_workbook(path)
        book.active["C1"] = "The minister's comment"
        book.save(path)
    else:
        path.write_bytes(path.read_bytes().replace(b"</body>", b"A comment</body>"))


@pytest.mark.parametrize("ending", ["html", "docx", "xlsx"])
def test_a_report_replaces_its_own_file_until_someone_edits_it(ending, fit, tmp_path):
    path = tmp_path / f"report.{ending}"
    for title in ("First", "Second"):
        brs.report(fit, path, title=title, length="brief")
    edit(path)
    edited = path.read_bytes()
    with pytest.raises(brs.InputError, match=f"report.{ending} exists.*overwrite"):
        brs.report(fit, path, length="brief")
    assert path.read_bytes() == edited
    brs.report(fit, path, length="brief", overwrite=True)
    assert path.read_bytes() != edited and os.listdir(tmp_path) == [path.name]


def as_release_0_3_wrote_it(contents):
    if not contents.startswith(b"PK"):
        return re.sub(rb'<meta name="generator".*\n|<!-- bayes_rs .*\n', b"", contents)
    old, stream = zipfile.ZipFile(io.BytesIO(contents)), io.BytesIO()
    with zipfile.ZipFile(stream, "w") as new:
        for name in old.namelist():
            xml = old.read(name).replace(b">bayes_rs<", b"><")
            new.writestr(name, xml.replace(b"By></cp:lastModifiedBy><cp:rev", b"By/><cp:rev"))
    return stream.getvalue()


@pytest.mark.parametrize("ending", ["html", "docx", "xlsx"])
def test_a_report_of_release_0_3_is_replaced(ending, fit, tmp_path):
    path = brs.report(fit, tmp_path / f"report.{ending}", length="brief")
    path.write_bytes(old := as_release_0_3_wrote_it(path.read_bytes()))
    assert brs.report(fit, path, length="brief").read_bytes() != old


def test_an_input_is_never_replaced(tmp_path):
    ohio().to_excel(path := tmp_path / "deaths.xlsx", index=False)
    (tmp_path / "link.xlsx").symlink_to(path)
    before, fit = path.read_bytes(), fit_at_some_points(MODEL, brs.read_table(path))
    fit.save(tmp_path / "fit.nc")
    opened = brs.load(tmp_path / "fit.nc")
    for write in (
        lambda: brs.report(fit, path, overwrite=True),
        lambda: brs.report({"one": fit, "other": fit}, tmp_path / "link.xlsx", overwrite=True),
        lambda: opened.save(path, overwrite=True),
    ):
        with pytest.raises(brs.InputError, match="is one of the inputs"):
            write()
    assert path.read_bytes() == before


def test_a_fit_replaces_only_a_fit(fit, tmp_path):
    (path := tmp_path / "weather.nc").write_text("someone's data")
    with pytest.raises(brs.InputError, match="weather.nc exists.*overwrite"):
        fit.save(path)
    fit.save(path, overwrite=True)
    fit.save(path, keep="all")
    with pytest.raises(brs.InputError, match="is one of the inputs"):  # it would lose columns
        brs.load(path).save(path)


def test_a_fit_that_is_open_is_replaced_and_one_that_was_edited_is_not(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    with xr.open_datatree(path, engine="h5netcdf"):
        fit.save(path)
    xr.Dataset({"mine": ("x", [1, 2])}).to_netcdf(path, "a", group="mine", engine="h5netcdf")
    with pytest.raises(brs.InputError, match="has been changed since"):
        fit.save(path)
    assert brs.load(path).model == fit.model


def test_a_failed_write_names_the_file_and_leaves_the_earlier_one(fit, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / ".0123456789abcdef.part").write_text("of a run that was killed")
    fit.save(path := tmp_path / "ohio.nc")
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space left on device: '.*ohio\.nc'"):
        fit.save(path)
    assert path.read_bytes() == before and os.listdir(tmp_path) == ["ohio.nc"]


@pytest.mark.parametrize("name", ["summary.csv", "forecast.csv"])
def test_a_study_never_replaces_its_inputs(name, run, tmp_path, capsys, no_sampling):
    assert run("--overwrite", data=name) == 2
    assert f"{name} is one of the inputs" in capsys.readouterr().err
    assert (tmp_path / name).read_text() == ohio().to_csv(index=False)


@pytest.mark.parametrize("name", ["forecast.csv", "report.html", "fit.nc", "diagnostics.json"])
def test_a_file_in_the_way_is_named_before_sampling(name, run, tmp_path, capsys, no_sampling):
    (tmp_path / name).write_text("mine")
    assert run() == 2 and re.search(f"{name} exists.*--overwrite", capsys.readouterr().err)
    assert (tmp_path / name).read_text() == "mine"


def test_a_second_run_at_once_is_refused(run, tmp_path, capsys, no_sampling):
    with sole_use_of(tmp_path):
        assert run() == 2 and "Another run" in capsys.readouterr().err


def test_a_study_runs_again_also_after_it_was_killed(run, tmp_path, monkeypatch):
    def killed(source, target, usual=os.replace):
        if os.path.basename(target) == "summary.csv":
            raise SystemError
        usual(source, target)

    (tmp_path / "summary.csv").write_text("mine")
    (tmp_path / "plan.csv").write_text("mine")
    assert run("--overwrite", more='labels.vehicle_miles = "traffic"') != 2
    assert (tmp_path / "summary.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    columns = ["year", "fatalities", "population", "vehicle_miles"]
    assert sorted(brs.load(tmp_path / "fit.nc").data) == sorted(columns)
    with monkeypatch.context() as patch, pytest.raises(SystemError):
        patch.setattr(os, "replace", killed)
        patch.setattr(results, "to_csv", lambda table: b"another result")
        run()
    assert run() != 2 and (tmp_path / "plan.csv").read_text() == "mine"
    record = json.loads((tmp_path / "diagnostics.json").read_text())
    inputs = {"study.toml", "deaths.csv", "plan.csv"}
    assert set(os.listdir(tmp_path)) == {*record["files"], *inputs, "fit.nc", "diagnostics.json"}


@pytest.mark.parametrize(
    "text", ["x = " + "[" * 5000 + "]" * 5000, "model" + ".a" * 1500 + " = 1", "x = " + "9" * 5000],
    ids=["lists", "keys", "digits"],
)  # fmt: skip
def test_an_absurd_study_is_refused(text, tmp_path):
    (tmp_path / "study.toml").write_text(text)
    assert main(["check", str(tmp_path / "study.toml")]) == 2


@pytest.mark.long
def test_dask_runs_an_equal_job_again(tmp_path):
    import distributed

    options = {"n_workers": 1, "processes": False, "dashboard_address": None}
    with distributed.Client(**options, protocol="tcp", host="127.0.0.1") as client:
        executor = client.get_executor()
        (tmp_path / "t").write_text("")
        held = client.submit(os.path.getsize, tmp_path / "t")  # so that Dask remembers it
        assert held.result() == 0
        for size in (1, 2):
            (tmp_path / "t").write_text("x" * size)
            assert list(run_all(os.path.getsize, {"t": (tmp_path / "t",)}, executor)) == [
                ("t", size)
            ]
