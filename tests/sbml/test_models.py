"""Small models against their closed forms."""

import math

import libsbml
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pytest import approx

import epiplan

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_infection_with_a_catalyst_is_one_flow(model):
    model.species("S", InitialConcentration=0.9)
    model.species("I", InitialConcentration=0.1)
    model.function("contact", "lambda(I, S, k, k * S * I^1)")
    model.reaction({"S": 1, "I": 1}, {"I": 2}, "c * contact(S, I, beta)", beta=0.3)
    assert list(model.scenario()["flows"]) == ["S -> I"]
    assert model.at_10()["I"] == approx(1 / (1 + 9 * math.exp(-3)))


def test_stoichiometry_that_does_not_balance(model):
    for name, value in (("A", 1), ("B", 0), ("C", 0)):
        model.species(name, InitialConcentration=value)
    model.reaction({"A": 2}, {"B": 0.5, "C": 3}, "0.1 * A")
    end, used = model.at_10(), 1 - math.exp(-2)
    assert (end["A"], end["B"], end["C"]) == approx((1 - used, used / 4, used * 1.5))


def test_amounts_and_concentrations_in_compartments_of_different_sizes(model):
    model.compartment("c", 2)
    model.compartment("d", 5)
    model.species("A", InitialAmount=6)
    model.species("B", Compartment="d", InitialConcentration=1)
    model.species("C", Compartment="d", InitialConcentration=1, HasOnlySubstanceUnits=True)
    model.reaction({"A": 1}, {"B": 1, "C": 1}, "0.2 * A")
    end, moved = model.at_10(), 6 * (1 - math.exp(-1))
    assert (end["A"], end["B"], end["C"]) == approx((3 - moved / 2, 1 + moved / 5, 5 + moved))


def test_a_growing_compartment_dilutes(model):
    model.species("A", InitialConcentration=4)
    model.species("B", InitialConcentration=3, BoundaryCondition=True)
    model.compartment("c", 2)
    model.rate("c", "1")
    model.reaction({"A": 1}, {}, "0.1 * A * c")
    end = model.at_10()
    assert (end["A"], end["B"]) == approx((8 * math.exp(-1) / 12, 6 / 12))


def test_reactions_leave_a_boundary_species_alone(model):
    model.species("pool", InitialConcentration=3, BoundaryCondition=True)
    model.species("A", InitialConcentration=0)
    model.reaction({"pool": 1}, {"A": 1}, "0.1 * pool")
    assert model.at_10()["A"] == approx(3)


def test_local_parameters_hide_global_ones(model):
    model.parameters(k=0.01)
    model.species("A", InitialConcentration=1)
    model.reaction({"A": 1}, {}, "k * A", k=0.1)
    model.reaction({"A": 1}, {}, "k * A", k=0.2)
    model.reaction({"A": 1}, {}, "k * A")
    assert model.at_10()["A"] == approx(math.exp(-3.1))


def test_an_initial_assignment_is_read_once_and_a_rule_always(model):
    model.species("A", InitialConcentration=5)
    model.parameters(first=None, twice=None, share=None)
    model.reaction({"A": 1}, {}, "0.1 * A")
    model.initially("first", "twice")
    model.rule("twice", "2 * A + time")
    model.rule("share", "r1 / first")
    assert model.at_10()["share"] == approx(0.05 * math.exp(-1))
    assert model.at_10(A_initial=50)["share"] == approx(0.05 * math.exp(-1))


def test_conversion_factors_and_assigned_stoichiometry(newest):
    newest.parameters(factor=3)
    newest.species("A", InitialConcentration=0, ConversionFactor="factor")
    newest.reaction({}, {"A": None}, "1").getProduct(0).setId("count")
    newest.rule("count", "time")
    assert newest.at_10()["A"] == approx(150)


def test_reserved_ids_are_renamed_with_a_note(model):
    model.parameters(t=2, t_=3, date=0)
    model.rate("date", "t * t_ * time")
    with pytest.warns(UserWarning, match="is reserved"):
        assert "# 't' is reserved in scenarios, so it is called 't__' here." in model.text()
        assert model.at_10()["date_"] == approx(300)


@pytest.mark.parametrize(("seconds", "unit"), [(86_400, "day"), (604_800, "week"), (31_557_600, "year")])
def test_units_of_time(clock, seconds, unit):
    clock.time_unit(seconds)
    assert clock.scenario()["time"]["unit"] == unit


def test_hours_become_days(clock):
    clock.time_unit(3600)
    clock.event("time >= 48", {"k": "time"}, delay="24")
    with pytest.warns(UserWarning, match="3,600 seconds"):
        assert clock.at_10()["x"] == approx(72 + 48 * 168)


def test_seconds_are_doubted(clock):
    clock.time_unit(1)
    with pytest.warns(UserWarning, match="taken to be the day"):
        assert clock.at_10()["x"] == approx(10)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("piecewise(1, h > 1, 2, h > 0.2, 3)", 2),
        ("piecewise(1, h > 1)", 0),
        ("log(2, 8) + log10(100) + ln(exponentiale)", 6),
        ("root(3, 8) + sqrt(9)", 5),
        ("tan(h) + sinh(h) * cosh(h)", math.tan(0.5) + math.sinh(1) / 2),
        ("sec(h) + 2 * csc(h) + 3 * cot(h)", (1 + (2 + 3 * math.cos(0.5)) / math.tan(0.5)) / math.cos(0.5)),
        ("sech(h) + 2 * csch(h) + 3 * coth(h)", 1 / math.cosh(0.5) + 2 / math.sinh(0.5) + 3 / math.tanh(0.5)),
        ("arcsinh(h) + arccosh(2) + arctanh(h)", math.asinh(0.5) + math.acosh(2) + math.atanh(0.5)),
        ("piecewise(1, xor(h > 0, h > 1, h > 2) && implies(h > 1, false) && !(h == 2), 0)", 1),
        ("piecewise(1, lt(0, h, 0.4), 0)", 0),
        ("max(h, 2, 1) + min(h, 3) + abs(-h) + pi", 3 + math.pi),
        ("(-h)^2 - h^2 + (2^h)^2 + 2^-1", 2.5),
        (" + ".join(["h"] * 1500), 750),
    ],
    ids=lambda value: str(value)[:20],
)
def test_functions(clock, formula, value):
    clock.parameters(h=0.5)
    clock.rule("k", formula)
    assert clock.at_10()["x"] == approx(10 * value)


_ARITHMETIC = st.recursive(
    st.sampled_from([("h", 0.7), ("2", 2.0), ("(-3)", -3.0)]),
    lambda parts: st.one_of(
        st.builds(lambda a: (f"(-{a[0]})", -a[1]), parts),
        st.builds(lambda a: (f"({a[0]}^2)", a[1] ** 2), parts),
        st.builds(lambda a, b: (f"({a[0]} + {b[0]})", a[1] + b[1]), parts, parts),
        st.builds(lambda a, b: (f"({a[0]} - {b[0]})", a[1] - b[1]), parts, parts),
        st.builds(lambda a, b: (f"({a[0]} * {b[0]})", a[1] * b[1]), parts, parts),
        st.builds(lambda a, b: (f"({a[0]} / {b[0]})", a[1] / b[1]), parts, parts.filter(lambda b: abs(b[1]) > 1e-3)),
    ),
    max_leaves=8,
)


@settings(derandomize=True, max_examples=40, deadline=None, suppress_health_check=list(HealthCheck))
@given(_ARITHMETIC)
def test_brackets_are_kept_where_they_matter(clock, case):
    clock.sbml.removeParameter("h")
    clock.sbml.removeRule("k")
    clock.parameters(h=0.7)
    clock.rule("k", case[0])
    assert clock.at_10()["x"] == approx(10 * case[1], abs=1e-9)


def test_names_in_words_stay_comments(clock):
    clock.sbml.getParameter("k").setName('Übertragung "k"\n[time]')
    clock.sbml.setName('A "model"')
    assert '# Übertragung "k" [time]' in clock.text()
    assert clock.scenario()["title"] == 'A "model"'


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_encodings(clock, encoding):
    clock.sbml.setName("Grippe à Genève")
    text = libsbml.writeSBMLToString(clock.document).replace("UTF-8", encoding.removesuffix("-sig"))
    clock.path.write_text(text, encoding=encoding)
    assert "Grippe à Genève" in epiplan.import_sbml(clock.path)
