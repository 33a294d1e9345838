"""The weekly job's files of format 1 must work in every later release."""

import json
from pathlib import Path

import pytest

import epiplan
from epiplan.report import charts

FOLDER = Path(__file__).parent / "1-weekly"


def saved(command):
    return epiplan.Result(json.loads((FOLDER / f"{command}.json").read_text("utf-8")))


@pytest.mark.parametrize("command", ["forecast", "backtest", "plan"])
def test_a_saved_result_opens(command, tmp_path, monkeypatch):
    monkeypatch.setattr(charts, "script", lambda: "")
    result = saved(command)
    for extension in ("json", "csv", "html", "xlsx"):
        result.save(tmp_path / f"again.{extension}")
    assert json.loads((tmp_path / "again.json").read_text("utf-8")) == result.to_dict()
    assert (tmp_path / "again.html").read_text("utf-8").count("<figure") >= len(charts.panels(result)) > 0
    assert "90% interval" in " ".join(result.summary().split())


def test_the_scenario_gives_the_same_keys_and_a_like_forecast():
    then, now = saved("forecast"), epiplan.forecast(FOLDER / "flu.toml")
    assert set(then) <= set(now)
    assert now.forecasts[0].quantiles[0][11] == pytest.approx(then.forecasts[0].quantiles[0][11], rel=0.2)


@pytest.mark.parametrize("earlier", [FOLDER / "plan.json", FOLDER.parent / "1" / "plan.json"])
def test_a_plan_of_any_release_can_be_planned_since(earlier):
    assert epiplan.plan(FOLDER.parent / "1" / "plan.toml", since=earlier).changes.message.startswith("The decision")
