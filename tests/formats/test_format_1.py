"""What was written in format 1 must work in every later release. The files are described in 1/README.md."""

import csv
import json
from pathlib import Path

import pytest

import epiplan
from epiplan.report import charts

FOLDER = Path(__file__).parent / "1"
COMMANDS = {
    "plan": lambda: epiplan.plan("plan.toml", explain=True),
    "simulate": lambda: epiplan.simulate("simulate.toml"),
    "control": lambda: epiplan.control("control.toml"),
    "fit": lambda: epiplan.fit("fit.toml"),
    "compare": lambda: epiplan.compare(["plan.toml", "compare.toml"]),
    "sweep": lambda: epiplan.sweep("sweep.toml", {"cap": [0.01, 0.1]}),
}


@pytest.fixture(autouse=True)
def _among_the_files(monkeypatch):
    monkeypatch.chdir(FOLDER)
    monkeypatch.setenv("EPIPLAN_WORKERS", "1")


def saved(command):
    return epiplan.Result(json.loads(Path(f"{command}.json").read_text("utf-8")))


def runs(result):
    return result.get("runs", [result])


@pytest.mark.parametrize("command", COMMANDS)
def test_a_scenario_gives_the_same_answer_under_the_same_keys(command):
    then, now = saved(command), COMMANDS[command]()
    assert set(then) <= set(now)
    for old, new in zip(runs(then), runs(now), strict=True):
        assert new["status"] == old["status"]
        assert new["objective"] == pytest.approx(old["objective"], rel=1e-3)
        assert set(old) <= set(new)
        for table in ("figures", "limits", "controls", "series"):
            assert set(old[table]) <= set(new[table])


@pytest.mark.parametrize("command", COMMANDS)
def test_a_saved_result_opens(command, tmp_path, monkeypatch):
    monkeypatch.setattr(charts, "script", lambda: "")
    result = saved(command)
    for extension in ("json", "csv", "html", "xlsx"):
        result.save(tmp_path / f"again.{extension}")
    assert json.loads((tmp_path / "again.json").read_text("utf-8")) == result.to_dict()

    rows = list(csv.DictReader((tmp_path / "again.csv").read_text("utf-8").splitlines()))
    if "runs" in result:
        assert [float(row["objective"]) for row in rows] == [run["objective"] for run in result.runs]
    else:
        assert [float(row["t"]) for row in rows] == result.series["t"]

    page, first = (tmp_path / "again.html").read_text("utf-8"), runs(result)[0]
    assert first["provenance"]["scenario"]["title"] in page
    assert page.count("<figure") >= len(charts.panels(result)) > 0
    assert all(f"{run['objective']:.4g}" in result.summary() for run in runs(result))


@pytest.mark.parametrize("command", ["plan", "simulate", "control"])
def test_a_saved_result_is_a_schedule(command):
    then, now = saved(command), epiplan.simulate(f"{command}.toml", schedule=f"{command}.json")
    assert now.status == then.status
    assert now.objective == pytest.approx(then.objective, rel=1e-9)
    for name, limit in then.limits.items():
        assert now.limits[name]["worst"] == pytest.approx(limit["worst"], rel=1e-6)


@pytest.mark.parametrize(("command", "scenario"), [("compare", "compare.toml"), ("sweep", "sweep.toml")])
def test_one_of_many_saved_runs_is_a_schedule(command, scenario):
    run = saved(command).runs[-1]
    assert epiplan.simulate(scenario, schedule=run).objective == pytest.approx(run["objective"], rel=1e-9)
