"""A few of the wide trial's scenarios; benchmarks/wide_trial.py runs hundreds."""

import pytest
from trial.generator import trial
from trial.referee import is_refuted, worst_breach

import epiplan


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 6, 7, 12])
def test_a_scenario_that_is_feasible_by_construction_is_planned(seed):
    case = trial(seed)
    result = epiplan.plan(case.scenario)
    sense = -1 if "maximize" in case.scenario["objective"] else 1
    assert result.status == "ok"
    assert sense * (result.objective - case.witness.objective) <= 2e-3 * abs(case.witness.objective)
    assert worst_breach(case.scenario, result.controls) <= 1e-6


@pytest.mark.parametrize(("seed", "feature"), [(3014, "groups"), (3031, "deliveries")])
def test_so_is_one_with_a_wider_feature(seed, feature):
    case = trial(seed, wider=True)
    result = epiplan.plan(case.scenario)
    assert feature in case.features
    assert result.status == "ok"
    assert not is_refuted(case.written_out, result.controls)


def test_a_cost_that_falls_by_decades_is_searched_again_at_its_own_scale():
    assert epiplan.plan(trial(5286).scenario).objective < 4.6  # 13.3 at the scale of the first plans


def test_two_controls_over_thousands_of_steps_do_not_stall_the_solver():
    case = trial(20432, wider=True)
    result = epiplan.plan(case.scenario)
    assert (result.status, result.objective < case.witness.objective) == ("ok", True)
