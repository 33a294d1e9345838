"""Delays, stays, means, deliveries and notice, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import epiplan
from epiplan import InputError


def model(step=None, length=10, **tables):
    return {"time": {"length": length, **({"step": step} if step else {})}, "compartments": {"X": 0}, **tables}


def at(scenario, name, t):
    series = epiplan.simulate(scenario).series
    return np.interp(t, series["t"], series[name])


def test_a_delayed_step_follows_the_gamma_distribution():
    scenario = model(parameters={"x": {"steps": [[0, 0], [1, 1]]}}, outputs={"y": "delay(x, 5, 2.5)"})
    assert at(scenario, "y", 6) == approx(0.566530, abs=1e-6)


def test_a_stay_fills_as_the_gamma_distribution_says():
    scenario = model(compartments={"H": {"initial": 0, "stay": 6, "sd": 3}}, flows={"-> H": 10})
    assert at(scenario, "H", 6) == approx(48.2780, abs=1e-4)


@pytest.mark.parametrize(("step", "expected"), [(None, 6.5), (1, 6)])
def test_the_mean_and_the_lag_of_time(step, expected):
    scenario = model(step, outputs={"y": "mean(t, 7)", "z": "lag(t, 3)"})
    assert (at(scenario, "y", 10), at(scenario, "z", 10), at(scenario, "z", 2)) == approx((expected, 7, 0), abs=1e-6)


def test_an_exact_stay_counts_people_from_the_next_step_to_its_end():
    scenario = model(1, compartments={"H": {"initial": 0, "stay": 3, "sd": 0}}, flows={"-> H": "where(t < 1, 1, 0)"})
    assert list(epiplan.simulate(scenario).series["H"][:6]) == approx([0, 1, 1, 1, 0, 0])


@pytest.mark.parametrize("step", [None, 1])
def test_no_more_is_used_than_has_been_delivered(step):
    scenario = model(
        step,
        30,
        compartments={"Stock": {"initial": 100, "add": [[10, 300], [25, 1000]]}},
        flows={"Stock ->": "u"},
        controls={"u": {"max": 20, "every": 1}},
        objective={"maximize": "integral(u)"},
        limits={"stock": "Stock >= 0"},
    )
    result = epiplan.plan(scenario)
    assert (result.status, result.objective) == ("ok", approx(500, rel=1e-4))


def test_a_stock_that_ends_empty_has_no_rebound():
    result = epiplan.plan("campaign")
    assert (result.status, result.warnings) == ("ok", [])
    assert "doses by group and period" in result.summary()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(4, 12), st.floats(0.35, 0.8), st.sampled_from([None, 1]))
def test_a_delay_has_its_stated_mean_and_sd(mean, spread, step):
    """For a step at t = 1, the moments of the delay are integrals of the share that has not yet arrived."""
    waiting = f"x - delay(x, {mean}, {spread * mean})"
    scenario = model(
        step,
        250,
        parameters={"x": {"steps": [[0, 0], [1, 1]]}},
        outputs={"first": f"integral({waiting})", "second": f"integral((2 * (t - 1) + {step or 0}) * ({waiting}))"},
    )
    figures = epiplan.simulate(scenario).figures
    assert figures["first"] == approx(mean, rel=1e-5)
    assert np.sqrt(figures["second"] - mean**2) == approx(spread * mean, rel=1e-4)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(4, 12), st.floats(0.35, 0.8), st.floats(0, 1), st.sampled_from([None, 1]))
def test_people_are_conserved_through_a_stay(stay, spread, share, step):
    scenario = model(
        step,
        40,
        compartments={"S": 90, "H": {"initial": 10, "stay": stay, "sd": spread * stay}, "D": 0, "R": 0},
        flows={"S -> H": "0.1 * S", "H -> D": {"share": share}, "H -> R": {"share": 1 - share}, "H -> S": "0.02 * H"},
    )
    series = epiplan.simulate(scenario).series
    assert set(series) == {"t", "S", "H", "D", "R"}
    assert sum(series[name] for name in "SHDR") == approx(100)
    assert series["D"][-1] * (1 - share) == approx(series["R"][-1] * share, abs=1e-6)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"outputs": {"y": "delay(X, -1, 1)"}}, "outputs.y"),
        ({"outputs": {"y": "delay(X, 50, 0.01)"}}, "1,000"),
        ({"time": {"length": 9, "step": 1}, "outputs": {"y": "lag(X, 1.5)"}}, "whole"),
        ({"equations": {"X": "lag(X, 2)"}}, "delay"),
        ({"compartments": {"H": {"initial": 1, "stay": 3}, "D": 0}, "flows": {"H -> D": {"share": 0.5}}}, "add up"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(tables, words):
    with pytest.raises(InputError, match=words) as refused:
        epiplan.check(model(**tables))
    assert refused.value.hint


def test_decisions_take_effect_after_their_notice():
    scenario = epiplan.load("flatten-levels", set={"controls.u.notice": 3, "controls.u.levels": {"A": 0.3, "B": 0.5}})
    result = epiplan.plan(scenario)
    changes = result.announcements["u"]
    assert result.status == "ok"
    assert changes[0].name in ("A", "B")
    assert all(each.announce % 7 == 0 and each.from_ == each.announce + 3 for each in changes)
    assert (result.decision["u"].announce, result.decision["u"].from_) == (0, 3)


def test_an_enacted_stage_is_held_and_then_lifted():
    values = {"time.today": 70, "controls.u.enacted": [[7, 0.5], [21, 0.3], [63, 0.15]], "cap": 1}
    result = epiplan.plan(epiplan.load("flatten-levels", set=values))
    assert [(each.from_, each.value) for each in result.controls["u"]][-2:] == [(63, 0.15), (77, 0)]
    assert result.decision["u"].change == "keep"
    assert epiplan.simulate(epiplan.load("flatten-levels", set=values)).series["u"][-1] == 0.15


def test_a_stated_rule_in_closed_loop_acts_as_in_a_simulation():
    rule = {"policy": "trigger", "signal": "I", "tiers": [{"level": 1, "on": 5, "off": 3}]}
    stated = epiplan.load("waning", set={"controls.u": rule, "feedback": False})
    looped = epiplan.load("waning", set={"controls.u": rule, "feedback": {"controller": "rule"}})
    assert epiplan.control(looped).objective == approx(epiplan.simulate(stated).objective)
    assert (
        epiplan.control(looped.with_values({"feedback.delay": 3})).limits["capacity"].worst
        > epiplan.control(looped).limits["capacity"].worst
    )


def test_check_tells_what_each_delay_became():
    text = " ".join(epiplan.check("flu-winter").summary().split())
    assert "delay(0.008 * E / 2, 5, 2.5)" in text
    assert "hidden states" in text


@pytest.mark.parametrize("name", epiplan.examples())
def test_every_example_asks_a_question(name):
    assert "?" in epiplan.load(name).document.data["notes"]


@pytest.mark.parametrize("step", [None, 1])
def test_a_stock_that_is_used_up_and_delivered_again_is_no_fadeout(step):
    scenario = model(
        step, 60, compartments={"Stock": {"initial": 5000, "add": [[40, 5000]]}}, flows={"Stock ->": "Stock / 2"}
    )
    assert epiplan.simulate(scenario).warnings == []
