"""The published problems, against their best known answers and a replay by SciPy."""

from functools import cache

import numpy as np
import pytest
from reference import replay, sir, value_at

import epiplan

BEST_KNOWN = {
    "flatten": 2.33807,
    "flatten-euler": 2.36306,
    "flatten-early": 2.71584,
    "flatten-infections": 0.594918,
    "seir": 27.7154,
    "utah": 8.24454,
    "utah-beds": 86.7843,
    "utah-discounted": 83.687,
    "waning": 3.51294,
}
planned = cache(epiplan.plan)


def seir(t, x, u):
    s, e, i = x
    infections = (1 - u[0]) * 2.4 / 3.3 * s * i
    return [-infections, infections - e / 5.1, e / 5.1 - i / 3.3]


def utah(t, x, u):
    s, i, d, q, m, _ = x
    distancing, isolated = 0.02 * (u[0] * s - u[1] * d), 0.01 * u[2] * i
    sick = [0.175 * s * i - isolated - 0.07 * i - 0.02 * i**2, distancing, isolated - 0.07 * q - 0.02 * q**2]
    return [-0.175 * s * i - distancing, *sick, 0.02 * (i**2 + q**2), 100 * m**2 + d**2 + q**2]


def moves(segments):
    return np.abs(np.diff([0, *(each["value"] for each in segments)])).sum()


@pytest.mark.parametrize("name", BEST_KNOWN)
def test_within_a_fifth_of_a_percent_of_the_best_known(name):
    result = planned(name)
    assert (result.status, result.optimality) == ("ok", "local")
    assert result.objective == pytest.approx(BEST_KNOWN[name], rel=2e-3)


@pytest.mark.parametrize("name", ["flatten", "flatten-early"])
def test_flatten_holds(name):
    _, states, _ = replay(sir(0.5, 0.25), [0.99, 0.01, 0], planned(name).controls)
    assert 0.0999 < states[1].max() <= 0.1 * (1 + 1e-6)


def test_flatten_figures_and_price():
    result = planned("flatten")
    assert result.figures["herd_immunity"] == pytest.approx(22.29, abs=0.02)
    assert result.limits["capacity"]["price"] == pytest.approx(-63.38, rel=0.02)
    assert result.baseline["limits"]["capacity"]["worst"] == pytest.approx(0.1584516, abs=1e-7)
    assert not result.warnings


def test_the_budget_is_spent_in_one_stretch_at_full_strength():
    result = planned("flatten-infections")
    _, states, _ = replay(sir(0.5, 0.25), [0.99, 0.01, 0], result.controls)
    assert 0.99 - states[0, -1] == pytest.approx(result.objective, rel=1e-8)
    assert sum((each["until"] - each["from"]) * each["value"] for each in result.controls["u"]) <= 10 * (1 + 1e-6)
    assert moves(result.controls["u"]) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "step", "state", "rates", "cap"),
    [
        ("flatten-euler", 0.1, [0.99, 0.01, 0], sir(0.5, 0.25), 0.1),
        (
            "waning",
            1,
            [99, 1, 0],
            lambda t, x, u: sir(1 / 90, 0.5)(t, x, [0.75 * u[0]]) + 0.04 * x[2] * np.array([1, 0, -1]),
            10,
        ),
    ],
)
def test_difference_equations_hold(name, step, state, rates, cap):
    segments = planned(name).controls["u"]
    for k in range(round(100 / step)):
        state = state + step * np.array(rates(0, state, [value_at(segments, (k + 0.5) * step)]))
        assert state[1] <= cap * (1 + 1e-6)


def test_seir_holds_and_is_calm():
    result = planned("seir")
    _, states, _ = replay(seir, [1 - 1e-5, 1e-5, 0], result.controls)
    assert states[2].max() <= 0.02 * (1 + 1e-6)
    assert moves(result.controls["u"]) < 1.7


@pytest.mark.parametrize(("name", "infected", "deaths"), [("utah", 0.662, 25_519), ("utah-beds", 0.397, 2149)])
def test_utah(name, infected, deaths):
    result = planned(name)
    times, states, _ = replay(utah, [1, 1000 / 3.16e6, 0, 0, 0, 0], result.controls, samples=9)
    sick = states[1] + states[3]
    assert states[5, -1] == pytest.approx(result.objective, rel=1e-7)
    assert result.figures["ever_infected"] == pytest.approx(infected, abs=1e-3)
    assert result.figures["deaths"] == pytest.approx(deaths, rel=1e-3)
    assert sum(result.series[each] for each in "SIRDQM") == pytest.approx(1 + 1000 / 3.16e6, rel=1e-10)
    if name == "utah":
        assert (sick.max(), times[sick.argmax()]) == pytest.approx((0.0855, 86), rel=0.01)
    else:
        assert 0.2 * 3.16e6 * sick.max() <= 5000 * (1 + 1e-6)


def test_utah_discounted_holds():
    _, states, _ = replay(utah, [1, 1000 / 3.16e6, 0, 0, 0, 0], planned("utah-discounted").controls, samples=9)
    assert 0.2 * 3.16e6 * (states[1] + states[3]).max() <= 5000 * (1 + 1e-6)
