"""Worlds that differ from the model, seen through late and noisy reports."""

import numpy as np
import pytest

import epiplan


def run(name, values=None):
    return epiplan.control(epiplan.load(name, set=values))


@pytest.fixture
def world(tmp_path):
    def write(text, base="waning"):
        path = tmp_path / f"world{len(list(tmp_path.iterdir()))}.toml"
        path.write_text(f'base = "{base}"\n{text}' if base else text)
        return {"feedback.world": str(path)}

    return write


@pytest.mark.parametrize("seed", range(1, 21))
def test_a_surprising_world_stays_near_the_ceiling(seed):
    result = run("waning-surprised", {"feedback.seed": seed})
    assert result.limits["capacity"]["worst"] <= 11
    assert result.objective <= 6.5


def test_the_controller_sees_only_its_reports():
    """A controller that has no world at all, given the same reports, decides exactly the same."""
    scenario = epiplan.load("waning-surprised", set={"time.length": 25})
    decisions = epiplan.control(scenario).decisions
    blind = epiplan.Controller(scenario.with_values({"feedback.world": "nowhere.toml", "feedback.seed": 99}))
    chosen = [blind.step({"I": report}).controls["u"] for report in decisions["reports"]["I"]]
    assert chosen == decisions["controls"]["u"].tolist()
    assert max(chosen) > 0.3


def test_a_change_in_the_world_is_not_acted_on_until_it_is_reported(world):
    values = {"time.length": 16, "feedback.reports.I": {"lag": 3}}
    same = run("waning-mpc", values).decisions["controls"]["u"]
    variant = world('[parameters]\nbeta = { steps = [[0, "1/90"], [6, "1/70"]] }')
    changed = run("waning-mpc", {**values, **variant}).decisions["controls"]["u"]
    # I first differs in week 7, which is reported in week 10.
    assert changed[:10].tolist() == same[:10].tolist()
    assert changed[10] > same[10] + 0.1


def test_reports_are_late_and_lognormal_and_follow_the_seed():
    values = {"time.length": 1000, "feedback.world": "waning-world", "feedback.horizon": 2}
    values["feedback.reports.I"] = {"value": "I + A", "lag": 2, "noise": 0.1}
    result = run("waning", values)
    reports = result.decisions["reports"]["I"]
    errors = np.log(reports[2:] / (result.series["I"] + result.series["A"])[:998])
    assert np.isnan(reports[:2]).all()
    assert (errors.mean(), errors.std()) == pytest.approx((0, 0.1), abs=0.01)
    short = {**values, "time.length": 10}
    assert run("waning", short) == run("waning", short) != run("waning", {**short, "feedback.seed": 2})


@pytest.mark.parametrize("reports", [{"I": {"lag": 2}}, {"S": {"lag": 3}, "I": {"lag": 1}, "R": "R"}])
def test_late_reports_cost_an_exact_model_nothing(reports):
    result = run("waning", {"feedback.reports": reports, "time.length": 30})
    assert result.objective == pytest.approx(5.37)
    assert result.decisions["states"]["S"] == pytest.approx(result.series["S"][:-1])


def test_the_filter_learns_a_parameter_and_an_unreported_compartment(world):
    values = {"feedback.estimate": ["beta"], "feedback.reports": {"I": {"noise": 0.02}, "R": {"lag": 1, "noise": 0.02}}}
    result = run("waning", {**values, **world('[parameters]\nbeta = "1.2/90"\nI0 = 2')})
    assert result.decisions["parameters"]["beta"][-1] == pytest.approx(1.2 / 90, rel=0.04)
    assert result.decisions["states"]["S"][20:] == pytest.approx(result.series["S"][20:-1], rel=0.05)


def test_a_curve_informs_differential_equations(world):
    values = {"feedback": {"controller": "threshold", "horizon": 10, "estimate": ["beta"], "flow_error": 0.02}}
    values |= {"time.length": 30, "controls.u.every": 1, "outputs.cases": "beta * (1 - u) * S * I"}
    values["feedback.reports.cases"] = {"value": "0.45 * (1 - u) * S * I", "lag": 0.5, "noise": 0.02}
    result = run("flatten", {**values, **world("[parameters]\nbeta = 0.45", "flatten")})
    assert result.decisions["parameters"]["beta"][-1] == pytest.approx(0.45, rel=0.04)


def test_an_outbreak_that_the_model_lacks_is_believed(world):
    result = run("waning", {"I0": 0, "feedback.reports.I": {"noise": 0.05}, "time.length": 12, **world("")})
    assert result.decisions["states"]["I"][3:] == pytest.approx(result.series["I"][3:-1], rel=0.2)


def test_the_margin_grows_with_forecast_errors(world):
    def margins(factor, values=None):
        variant = world(f'[parameters]\nbeta = "{factor}/90"')
        result = run("waning-mpc", {"time.length": 25, **variant, **(values or {})})
        assert result.status == "ok"
        return result.decisions["margins"]["capacity"]

    assert not margins(1).any()
    slightly, badly = margins(1.03), margins(1.15)
    assert slightly[0] == badly[0] == 0
    assert 0 < 2 * slightly[10] < badly[10]
    doubting = margins(1, {"feedback.estimate": ["beta"]})
    assert doubting[0] > doubting[-1] > 0


def test_the_result_is_the_worlds(world):
    result = run(
        "waning", {"time.length": 30, **world("[parameters]\nthreshold = 9\n[objective]\nminimize = 'peak(I)'")}
    )
    assert (result.status, result.limits["capacity"]["bound"]) == ("breached", 9)
    assert result.objective == pytest.approx(9.91257, rel=1e-5)
    assert result.series["t"][-1] == 30
    assert result.provenance["scenario"]["parameters"]["threshold"] == 10
    assert result.provenance["world"]["parameters"]["threshold"] == 9


def test_a_bare_world_of_differential_equations_takes_the_scenarios_goals(world):
    text = """
        time = { unit = "week", length = 1 }
        parameters = { threshold = 10 }
        compartments = { R = 0, I = 1, S = 99 }
        flows = { "S -> I" = "S * I * (1 - 0.75 * u) / 90", "I -> R" = "I / 2" }
        controls = { other = { steps = [[0, 0.5]] }, u = {} }
    """
    result = run("waning", {"time.length": 20, **world(text, base=None)})
    assert result.objective == pytest.approx(result.decisions["controls"]["u"][:18].sum())
    assert result.limits["capacity"]["bound"] == 10
    assert result.controls["other"] == [{"from": 0, "until": 20, "value": 0.5}]


def test_uncertainty_draws_the_world_and_leaves_a_margin():
    values = {"feedback.controller": "mpc", "feedback.horizon": 20, "time.length": 24, "controls.u.every": 2}
    results = [run("flatten-uncertain", {**values, "feedback.seed": seed}) for seed in (1, 2, 3)]
    betas = [result.drawn["parameters"]["beta"] for result in results]
    assert len(set(betas)) == 3
    for result, beta in zip(results, betas, strict=True):
        assert result.status == "ok"
        assert result.decisions["margins"]["capacity"].min() > 0
        again = epiplan.simulate(epiplan.load("flatten", set={"beta": beta, "time.length": 24}), result)
        assert again.limits["capacity"]["worst"] == pytest.approx(result.limits["capacity"]["worst"], rel=1e-7)


@pytest.mark.parametrize("clock", [{}, {"time.step": False}])
def test_events_move_whole_people(clock):
    values = {"time.length": 30, "uncertainty.events": True, **clock}
    result, other = (run("massachusetts", {**values, "uncertainty.seed": seed}) for seed in (1, 2))
    series = result.series
    assert (series["I"] % 1 == 0).all()
    assert set(series["S"] + series["I"] + series["R"]) == {6.5e6}
    assert result.decisions["reports"]["I"].tolist() == series["I"][np.isin(series["t"], range(30))].tolist()
    assert result.objective == pytest.approx(result.decisions["controls"]["u"][:28].sum())
    assert series["I"].tolist() != other.series["I"].tolist()
    assert result.baseline["limits"]["capacity"]["worst"] > 100 * result.limits["capacity"]["worst"]
