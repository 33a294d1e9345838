"""Flows that move whole people, by chance."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epiplan
from epiplan.simulation.events import Events


def outbreak(people, cases, length, **more):
    return {
        "time": {"length": length},
        "parameters": {"N": people},
        "compartments": {"S": people - cases, "I": cases, "R": 0},
        "flows": {"S -> I": "S * I / N", "I -> R": "I / 2"},
        "outputs": {"people": "S + I + R"},
        "uncertainty": {"events": True},
        **more,
    }


def stepped(scenario, runs, steps=1, h=1.0, seed=0):
    model = epiplan.load({"time": {"length": 1}, **scenario}).problem.model
    events, rng = Events(model), np.random.default_rng(seed)
    x = events.whole(np.repeat(model.initial_states(), runs, axis=1), rng)
    for _ in range(steps):
        x = events.step(x, np.zeros((1, 1)), h, {"u": np.empty((0, 1)), "p": np.empty((0, 1)), "w": x[:0]}, rng)
    return x


def test_an_outbreak_from_one_case_at_an_r0_of_two_dies_out_half_of_the_time():
    limits = {"small": "final(R) <= 30", "none_lost": "people >= N", "none_made": "people <= N"}
    result = epiplan.simulate(outbreak(100_000, 1, 25, limits=limits))
    assert result.limits["small"]["risk"] == pytest.approx(0.5, abs=0.03)
    assert result.limits["none_lost"]["risk"] == result.limits["none_made"]["risk"] == 0
    assert all((band == 100_000).all() for band in result.bands["people"].values())
    assert all((band == np.round(band)).all() for band in result.bands["I"].values())


def test_the_mean_of_a_large_outbreak_follows_the_run_without_chance():
    scenario = outbreak(1e6, 10_000, 12, objective={"minimize": "integral(I)"}, time={"length": 12, "step": 0.25})
    result, plain = epiplan.simulate(scenario), epiplan.simulate(epiplan.load(scenario, set={"uncertainty": False}))
    assert result.objective == pytest.approx(plain.objective, rel=5e-4)
    assert result.bands["I"]["p50"] == pytest.approx(plain.series["I"], rel=2e-3)
    assert (result.bands["I"]["p95"] > result.bands["I"]["p5"])[1:].all()


def test_leavers_are_multinomial_and_entrants_poisson():
    flows = {"A -> B": "0.2 * A", "A -> C": "0.5 * A", "-> D": 3}
    x = stepped({"compartments": {"A": 100, "B": 0, "C": 0, "D": 0}, "flows": flows}, 100_000)
    chances = np.array([0.3, 0.2, 0.5])
    assert x.mean(axis=1) == pytest.approx([30, 20, 50, 3], rel=0.005)
    assert np.cov(x[:3]) == pytest.approx(100 * (np.diag(chances) - np.outer(chances, chances)), rel=0.04)
    assert x[3].var() == pytest.approx(3, rel=0.02)


def test_groups_negative_flows_and_equations_keep_their_means():
    scenario = {
        "groups": {"g": ["a", "b"]},
        "parameters": {"k": {"by": "g", "values": [0.1, 0.3]}},
        "compartments": {"pool": 1000, "X": {"by": "g", "values": [100, 200]}, "gone": 50, "clock": 0.5},
        "flows": {"pool -> X": "k * pool", "X -> gone": "X / 2", "gone ->": -4},
        "equations": {"clock": 0.25},
    }
    assert stepped(scenario, 20_000).mean(axis=1) == pytest.approx([600, 150, 400, 204, 0.75], rel=0.003)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.floats(0, 5), min_size=4, max_size=4), st.integers(0, 10**9), st.floats(0, 1))
def test_people_are_conserved_and_whole_and_never_negative(rates, people, share):
    flows = dict(zip(["A -> B", "A -> C", "B -> C", "C -> A"], [f"{k!r} * (A + 3)" for k in rates], strict=True))
    x = stepped({"compartments": {"A": people * share, "B": people * (1 - share), "C": 2}, "flows": flows}, 20, 5)
    assert (x.sum(axis=0) == people + 2).all()
    assert (x == np.round(x)).all()
    assert x.min() >= 0


def test_a_step_too_long_for_a_flow_is_reported():
    scenario = outbreak(100, 10, 2, flows={"I -> R": "30 * I"})
    assert [warning["compartment"] for warning in epiplan.simulate(scenario).warnings] == ["I"]
