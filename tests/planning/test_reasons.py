import re

import pytest

import epiplan


def plan(name, explain=False, **values):
    values = {key.replace("__", "."): value for key, value in values.items()}
    return epiplan.plan(epiplan.load(name, set=values), explain=explain)


def test_a_weak_measure_gives_the_least_peak_and_remedies_that_work():
    result = plan("flatten-weak")
    assert (result.status, result.diagnosis["limits"]) == ("infeasible", ["capacity"])
    assert result.limits["capacity"]["worst"] == pytest.approx(0.12348, abs=1e-5)
    assert result.limits["capacity"]["price"] is None
    assert result.controls["u"][-1]["value"] == 0
    cap, strength = map(float, re.search(r"to ([\d.]+); or .* up to ([\d.]+)", result.diagnosis["message"]).groups())
    assert plan("flatten-weak", cap=cap).status == "ok"
    assert plan("flatten-weak", controls__u__max=strength).status == "ok"
    assert plan("flatten-weak", controls__u__max=0.98 * strength).status == "infeasible"


def test_a_conflict_names_the_budget_that_causes_it_and_not_the_bystander():
    limits = {"limits__budget": "integral(u) <= 1.5", "limits__bystander": "R <= 0.95"}
    diagnosis = plan("flatten-early", controls__u__every=2, **limits).diagnosis
    assert diagnosis["limits"] == ["capacity", "budget"]
    assert "budget from 1.5 to 2.7" in diagnosis["message"]


def test_a_limit_that_is_already_broken_gets_the_day_from_which_it_can_hold():
    broken = {"I": 0.15, "S": 0.85, "controls__u__max": 0.8, "controls__u__every": 1}
    result = plan("flatten", **broken)
    day = int(re.search(r"can hold from day (\d+)", result.diagnosis["message"])[1])
    assert result.limits["capacity"]["worst"] == pytest.approx(0.15)
    assert plan("flatten", **broken, limits__capacity__from=day).status == "ok"
    assert plan("flatten", **broken, limits__capacity__from=day - 1).status == "infeasible"


@pytest.mark.parametrize(
    ("changes", "rule"),
    [
        ({}, "I <= 0.1 + {}"),
        ({}, "0.1 >= I + {}"),
        ({"objective": {"maximize": "final(S)"}}, "integral(u) <= 10 + {}"),
    ],
)
def test_a_price_is_the_slope_of_the_objective(changes, rule):
    low, middle, high = (plan("flatten-early", **changes, limits__capacity=rule.format(d)) for d in (-2e-4, 0, 2e-4))
    assert middle.limits["capacity"]["price"] == pytest.approx((high.objective - low.objective) / 4e-4, rel=0.03)


def test_the_latest_start_is_the_last_that_holds():
    weekly = {"controls__u__every": 2, "controls__u__max": 0.3}
    result = plan("flatten", explain=True, **weekly)
    assert plan("flatten", **weekly, controls__u__from=result.latest_start).status == "ok"
    assert plan("flatten", **weekly, controls__u__from=result.latest_start + 2).status == "infeasible"
    assert result.cost_of_delay[0] == {"start": 0, "objective": result.objective, "figures": result.figures}
    assert result.cost_of_delay[-1]["start"] == result.latest_start


def test_washington_can_wait_until_day_113_and_only_postpones_the_wave():
    result = plan("washington", explain=True)
    assert (result.latest_start, result.free_objective) == (113, None)
    rebound = result.warnings[0]
    assert (rebound["limit"], rebound["at"], round(rebound["worst"])) == ("beds", 366, 48_950)


def test_free_objective_is_the_plan_with_the_stages_made_free():
    free = plan("flatten-levels", controls__u={"max": 0.5, "every": 7})
    assert plan("flatten-levels").free_objective == pytest.approx(free.objective, rel=1e-4)
