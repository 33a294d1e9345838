"""Whatever "would be enough" must give a plan that holds."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epiplan

POLICIES = {
    "free": lambda level: {"max": level},
    "window": lambda level: {"policy": "window", "level": level, "max": level},
    "levels": lambda level: {"policy": "levels", "levels": [level / 2, level], "every": 14},
    "trigger": lambda level: {"policy": "trigger", "signal": "I", "tiers": [{"level": level, "on": [0.02, 0.04]}]},
}


def follow(scenario):
    result = epiplan.plan(scenario)
    assert result.status == "infeasible"
    assert result.diagnosis.remedies
    for remedy in result.diagnosis.remedies:
        assert remedy.text in result.diagnosis.message
        assert epiplan.plan(scenario.with_values(remedy.set)).status == "ok", remedy.text


@pytest.mark.parametrize("policy", POLICIES)
@settings(max_examples=2, deadline=None, derandomize=True)
@given(st.floats(0.02, 0.12), st.floats(0.06, 0.1))
def test_advice_works_for_every_policy(policy, level, cap):
    follow(epiplan.load("flatten", set={"cap": cap, "controls.u": {"every": 7, **POLICIES[policy](level)}}))


def test_advice_works_for_two_limits():
    follow(epiplan.load("washington", set={"controls.u.level": 0.55}))
