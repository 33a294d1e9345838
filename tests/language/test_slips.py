"""Slips that would otherwise be misread in silence, and things that users try."""

import re

import pytest

import epiplan


def ramp(control=None, **tables):
    model = {"compartments": {"x": 0}, "equations": {"x": "u"}, "outputs": {"last": "final(x)"}}
    return {"time": {"length": 10, "start": "2020-01-01"}, **model, "controls": {"u": control or {}}, **tables}


def by_age(control):
    return ramp(
        {"by": "age", **control},
        groups={"age": ["young", "old"]},
        parameters={"w": {"by": "age", "values": [1, 1]}},
        compartments={"x": {"by": "age", "initial": 0}},
        equations={"x": "w * u"},
        objective={"maximize": "sum(last)"},
    )


@pytest.mark.parametrize("date", ["2020-1-5", "5/1/2020", "01/31/2020", "2020/01/05", "5.1.2020", "2020-01-05 + 7"])
def test_a_date_in_another_form_is_not_arithmetic(date):
    with pytest.raises(epiplan.InputError, match="looks like a date"):
        epiplan.load(ramp({"steps": [[date, 1]]}))


def test_a_date_inside_an_expression_is_not_arithmetic():
    with pytest.raises(epiplan.InputError, match="looks like a date"):
        epiplan.load(ramp(equations={"x": "where(t >= 2020-01-05, 1, 0)"}))


@pytest.mark.parametrize(("rate", "value"), [("2020 - 1 - 5", 2014), ("1/70/365", 1 / 25550), ("2000/10/365", 40 / 73)])
def test_arithmetic_that_is_no_date_stays_arithmetic(rate, value):
    assert epiplan.simulate(ramp(equations={"x": rate})).figures["last"] == pytest.approx(10 * value)


def test_a_label_may_be_a_date():
    tables = {"groups": {"born": ["2020-01-05"]}, "parameters": {"w": {"by": "born", "values": [3]}}}
    assert epiplan.simulate(ramp(equations={"x": "w['2020-01-05']"}, **tables)).figures["last"] == pytest.approx(30)


def test_an_instant_of_a_differential_equation_is_pointed_out():
    scenario = ramp(equations={"x": "where(t == 3, 100, 0)"})
    assert "lasts no time" in epiplan.simulate(scenario).warnings[0]["message"]
    stepped = epiplan.simulate(epiplan.load(scenario, set={"time.step": 1}))
    assert (stepped.figures["last"], stepped.warnings) == (100, [])


def test_steps_and_moves_may_be_given_for_each_group():
    stepped = epiplan.simulate(by_age({"steps": [[2, [0.5, 1]], [6, {"old": 0, "young": 1}]]}))
    assert list(stepped.figures.values()) == pytest.approx([6, 4])
    planned = epiplan.plan(by_age({"max_change": [0.25, 0.5]}))
    assert list(planned.figures.values()) == pytest.approx([8.5, 9.5], rel=1e-3)


def test_a_first_move_that_cannot_reach_the_range_is_refused():
    with pytest.raises(epiplan.InputError, match="rests at 2"):
        epiplan.load(ramp({"steps": [[0, 2]], "from": 2, "max_change": 0.5}))


def test_a_list_that_is_set_keeps_the_groups():
    scenario = epiplan.load(by_age({"steps": [[0, 1]]}), set={"w": [2, 3], "x": [1, 0]})
    assert list(epiplan.simulate(scenario).figures.values()) == pytest.approx([21, 30])


def test_setting_the_opposite_objective_replaces_it():
    scenario = epiplan.load(by_age({"steps": [[0, 1]]}), set={"objective.minimize": "sum(last) + 1"})
    assert epiplan.simulate(scenario).objective == pytest.approx(21)


def test_a_new_parameter_that_nothing_uses_is_pointed_out():
    (warning,) = epiplan.simulate(epiplan.load("flatten", set={"parameters.betta": 1})).warnings
    assert "Did you mean 'beta'" in warning["message"]
    scenario = epiplan.load(ramp(), set={"parameters.k": 2, "equations.x": "k"})
    assert not epiplan.simulate(scenario).warnings
    assert epiplan.simulate(scenario).figures["last"] == pytest.approx(20)


def test_setting_a_control_shows_how():
    with pytest.raises(epiplan.InputError, match=re.escape("controls.u.steps")):
        epiplan.load(ramp(), set={"u": 0.5})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[time]\nlength\u00a0= 10", "no-break"),
        ("[compartments]\nx = \u22121", "plain minus sign"),
        ("```toml\n[time]", "Remove the lines"),
        ('{"format": 1}', "not a scenario"),
        ("PK\x03\x04\x00", "not a scenario"),
    ],
)
def test_text_from_elsewhere_is_named(tmp_path, text, words):
    (tmp_path / "s.toml").write_bytes(text.encode())
    with pytest.raises(epiplan.InputError, match=words):
        epiplan.load(tmp_path / "s.toml")


def test_lines_may_end_in_a_carriage_return(tmp_path):
    (tmp_path / "s.toml").write_bytes(b"[time]\rlength = 7\r[compartments]\rx = 1\r")
    assert epiplan.simulate(tmp_path / "s.toml").series["t"][-1] == 7
