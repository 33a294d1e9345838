import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epiplan
from epiplan.report.wording.assumptions import equations

SIZES = np.array([2.0e6, 5.0e6, 1.0e6])
MEETINGS = np.array([[16.0, 9.0, 1.0], [9.0, 40.0, 4.0], [1.0, 4.0, 3.0]]) * 1e6
CONTACTS = MEETINGS / SIZES[:, None]


def flatten(**changes):
    return epiplan.load(tomllib.loads(epiplan.examples("flatten")), set=changes)


def messages(scenario):
    return " ".join(warning["message"] for warning in epiplan.check(scenario)["warnings"])


def by_age(matrix, sizes=SIZES, head_counts=True):
    return {
        "time": {"length": 10},
        "groups": {"g": [f"g{index}" for index in range(len(sizes))]},
        "parameters": {"size": {"by": "g", "values": sizes}, "mix": {"by": ["g", "g"], "values": matrix}},
        "compartments": {"S": {"by": "g", "initial": "size" if head_counts else 1}, "I": {"by": "g", "initial": 1e-3}},
        "flows": {"S -> I": "S * (mix @ (I / size))"},
    }


def test_a_sound_scenario_has_no_warnings_and_shows_its_values():
    result = epiplan.check(flatten(gamma="1/8"))
    assert result["warnings"] == []
    assert result["initial"] == {"S": 0.99, "I": 0.01, "R": 0, "C": 0}
    assert "gamma = 1/8 (0.125)" in result.summary()


def test_the_printed_equations_give_the_same_run_as_the_flows():
    model = {"time": {"length": 3}, "compartments": {"A": 5, "B": 1}}
    flows = {"A -> B": ["A - B", "-B / 4", "A > 9"], "B ->": "B / 2 / 3", "-> A": "2^-t"}
    printed = equations(epiplan.check({**model, "flows": flows}))
    again = epiplan.simulate({**model, "equations": {name: printed[f"d{name}/dt"] for name in "AB"}})
    for name, course in epiplan.simulate({**model, "flows": flows})["series"].items():
        np.testing.assert_allclose(again["series"][name], course, rtol=1e-8)


def test_what_plays_no_part_is_named():
    changes = {"parameters.a": 1, "parameters.b": "2 * a", "compartments.Q": 0}
    said = messages(flatten(**changes, **{"controls.v": {"label": "a b"}, "objective.minimize": "integral(u + v)"}))
    assert "Nothing uses the parameters a and b." in said
    assert "control v has no effect" in said
    assert "compartment Q has no flow" in said


def test_a_control_that_only_raises_a_limit_plays_a_part():
    changes = {"parameters.most": 0.1, "controls.beds": {"max": "most"}, "limits.capacity": "I <= cap + beds"}
    assert messages(flatten(**changes)) == ""


def test_a_rate_that_is_not_finite_is_an_error_at_its_line(tmp_path):
    path = tmp_path / "s.toml"
    path.write_text('[time]\nlength = 1\n[compartments]\nA = 1\nB = 0\n[flows]\n"A ->" = "A"\n"A -> B" = "A / B"\n')
    with pytest.raises(epiplan.InputError, match=r"s\.toml:8: .*not a finite number at t = 0"):
        epiplan.check(path)


@pytest.mark.parametrize(
    ("example", "key", "value"),
    [
        ("school", "fit.series.in_bed.column", "in_bedd"),
        ("waning", "feedback.controller", "treshold"),
        ("flatten-uncertain", "uncertainty.parameters.beta", "norml(0.5, 0.1)"),
    ],
)
def test_tables_that_only_some_commands_read_are_checked(example, key, value):
    with pytest.raises(epiplan.InputError, match="Did you mean"):
        epiplan.check(epiplan.load(example, set={key: value}))


@pytest.mark.parametrize("head_counts", [True, False])
def test_a_transposed_matrix_is_pointed_out(head_counts):
    assert "mix looks transposed" in messages(by_age(CONTACTS.T, head_counts=head_counts))
    assert messages(by_age(CONTACTS, head_counts=head_counts)) == ""


def test_nothing_is_said_where_the_population_cannot_tell():
    assert messages(by_age(CONTACTS.T, sizes=np.ones(3))) == ""
    assert messages(by_age(MEETINGS / 1e6)) == ""


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.integers(0, 10_000), st.integers(4, 12))
def test_survey_noise_neither_hides_nor_feigns_a_transpose(seed, count):
    rng = np.random.default_rng(seed)
    sizes, meetings = rng.permutation(np.geomspace(1e5, 1e6, count)), rng.uniform(1, 3, (count, count))
    matrix = (meetings + meetings.T) / sizes[:, None] * rng.uniform(0.85, 1.15, (count, count))
    assert "transposed" in messages(by_age(matrix.T, sizes))
    assert messages(by_age(matrix, sizes)) == ""


@pytest.mark.parametrize(
    ("key", "text"), [("objective.minimize", "duration(u > 0)"), ("limits.a", "duration(u > 0) <= 9")]
)
def test_what_plan_will_refuse_is_pointed_out(key, text):
    assert f"{key}: duration(...) cannot" in messages(flatten(**{key: text}))
    assert not messages(flatten(**{key: text, "controls.u.policy": "window", "controls.u.level": 0.5}))
