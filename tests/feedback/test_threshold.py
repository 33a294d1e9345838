"""The threshold controller, against published figures and a plain reading of its rule."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import replay, sir

import epiplan

THRESHOLD = {"feedback.controller": "threshold", "feedback.horizon": 12, "controls.u.every": 2, "time.length": 30}


def run(name, values=None):
    return epiplan.control(epiplan.load(name, set=values))


@pytest.mark.parametrize(
    ("name", "values", "objective", "peak"),
    [
        ("waning", {}, 5.37, 9.91257),
        ("waning", {"feedback.anticipate": True}, 5.08, 9.99797),
        ("waning", {"time.length": 150, "feedback.horizon": 2}, 4.06, 15.2833),
        ("waning", {"time.length": 150, "feedback.horizon": 10}, 5.37, 9.91257),
        ("waning", {"time.length": 150, "feedback.horizon": 50}, 5.50, 9.88547),
        ("waning-tiny", {"time.length": 2000}, 1442.79, 7.56688e-4),
        ("massachusetts", {}, 675.85, 5000.0),
    ],
)
def test_known_figures(name, values, objective, peak):
    result = run(name, values)
    assert result.objective == pytest.approx(objective, rel=1e-9)
    assert result.limits["capacity"]["worst"] == pytest.approx(peak, rel=1e-5)


def by_the_rule(length, horizon, delay, anticipate, cap, gain, grid):
    """The decisions of `waning`, from lists and loops."""

    def week(x, u):
        new = x[0] * x[1] * (1 - 0.75 * u) / 90
        return x[0] - new + 0.04 * x[2], x[1] + new - 0.5 * x[1], x[2] + 0.5 * x[1] - 0.04 * x[2]

    def holds(x, u):
        return all((x := week(x, u))[1] <= cap for _ in range(horizon))

    x, queue, total = (99.0, 1.0, 0.0), [0.0] * delay, 0.0
    for t in range(length):
        ahead = x
        for u in queue[t:] if anticipate else []:
            ahead = week(ahead, u)
        queue.append(min(next((u for u in grid if holds(ahead, u)), 1.0) + gain * total, 1.0))
        total, x = total + x[1], week(x, queue[t])
    return queue[:length]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    horizon=st.integers(1, 12),
    delay=st.integers(0, 4),
    anticipate=st.booleans(),
    cap=st.floats(3, 15),
    gain=st.sampled_from([0, 0.002]),
    resolution=st.sampled_from([0.01, 0.07, 0.0004]),
)
def test_decisions_follow_the_rule(horizon, delay, anticipate, cap, gain, resolution):
    keys = {"horizon": horizon, "delay": delay, "anticipate": anticipate, "resolution": resolution}
    values = {f"feedback.{key}": value for key, value in keys.items()}
    result = run(
        "waning", {**values, "threshold": cap, "time.length": 25, "feedback.integral": {"of": "I", "gain": gain}}
    )
    grid = [*np.arange(0, 1, resolution), 1.0]
    assert result.series["u"][:-1] == pytest.approx(by_the_rule(25, horizon, delay, anticipate, cap, gain, grid))


def test_differential_equations_hold_between_decisions_with_the_least_value():
    result = run("flatten", {**THRESHOLD, "feedback.delay": 1.5})
    _, states, _ = replay(sir(0.5, 0.25), [0.99, 0.01, 0], result.controls)
    assert result.status == "ok"
    assert result.limits["capacity"]["worst"] == pytest.approx(states[1].max(), rel=1e-5)
    first = next(each for each in result.controls["u"] if each["value"])
    assert first["from"] % 2 == 1.5

    def peak(value):
        course = [
            {"from": 0, "until": first["from"], "value": 0},
            {**first, "until": first["from"] + 12, "value": value},
        ]
        return replay(sir(0.5, 0.25), [0.99, 0.01, 0], {"u": course[first["from"] == 0 :]})[1][1].max()

    assert peak(first["value"]) <= 0.1 < peak(first["value"] - 0.01)


def test_a_limit_on_the_control_itself_holds_from_the_moment_it_acts():
    limit = "beta * S * (1 - lambda * u) / gamma <= 1.5"
    result = run("waning", {"limits.capacity": limit, "feedback.delay": 0, "time.length": 30})
    assert result.status == "ok"
    assert result.series["u"][0] == 0.43  # (1 - 1.5 / 2.2) / 0.75 is 0.424


def test_taking_the_maximum_is_recorded():
    result = run("waning", {"controls.u.max": 0.105, "time.length": 20})
    assert result.status == "breached"
    assert (result.decisions["fallback"][0], result.decisions["controls"]["u"][0]) == ("max", 0.105)
    assert [(each["code"], each["at"]) for each in result.warnings] == [("fallback", 0)]


def test_levels_hold_and_max_change_are_respected():
    levels = run("waning", {"controls.u.policy": "levels", "controls.u.levels": [0.2, 0.45], "controls.u.hold": 4})
    assert {each["value"] for each in levels.controls["u"]} == {0, 0.2, 0.45}
    assert min(each["until"] - each["from"] for each in levels.controls["u"][1:]) >= 4
    assert np.abs(np.diff(run("waning", {"controls.u.max_change": 0.15}).series["u"])).max() == pytest.approx(0.15)


def test_dates_today_and_measures_already_taken():
    given = {"time.start": "2021-01-04", "time.today": "2021-01-25", "controls.u.steps": [["2021-01-11", 0.3]]}
    result = run("waning", {**given, "controls.u.until": 20, "time.length": 30, "feedback.anticipate": True})
    assert result.decisions["date"][:2] == ["2021-01-25", "2021-02-01"]
    assert result.series["u"][:5].tolist() == [0, 0.3, 0.3, 0.3, 0.3]
    assert result.series["u"][5:20].tolist() == result.decisions["controls"]["u"][:15].tolist()
    assert set(result.series["u"][20:]) == {0.3}


def test_the_integral_term_lowers_the_total_infected():
    with_term, without = run("waning-integral"), run("waning-integral", {"gain": 0})
    assert with_term.figures["infected"] < 0.85 * without.figures["infected"]
    assert with_term.status == "ok"


def test_a_long_record_keeps_few_forecasts():
    decisions = run("waning", {"time.length": 1500}).decisions
    assert len(decisions["t"]) == len(decisions["fallback"]) == len(decisions["states"]["I"]) == 1500
    assert 100 <= len(decisions["forecasts"]) <= 200


def test_a_stiff_model_is_steered_like_its_slow_part():
    fast = {"compartments.F": 0.01, "equations.F": "5000 * (I - F)", "limits.capacity": "F <= cap"}
    assert run("flatten", {**THRESHOLD, **fast}).controls == run("flatten", THRESHOLD).controls
