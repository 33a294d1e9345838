import sys

import libsbml
import pytest

import epiplan
from epiplan import InputError


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("floor(time)", "floor is not supported"),
        ("ceil(time)", "ceil.* is not supported"),
        ("delay(x, 1)", "delay is not supported"),
        ("rateOf(x)", "rateOf is not supported"),
        ("rem(time, 7)", "rem is not supported"),
        ("arctan(x)", "arctan is not supported"),
        ("x * INF", "infinity"),
        ("nobody", "'nobody'"),
        ("nothing(x)", "'nothing'"),
        ("k + 1", "cycle: k -> k"),
    ],
)
def test_formulas(clock, formula, words):
    clock.rule("k", formula)
    with pytest.raises(InputError, match=rf"model.xml:\d+: assignmentRule 'k': .*{words}"):
        clock.text()


def test_an_algebraic_rule(clock):
    clock.sbml.createAlgebraicRule().setMath(libsbml.parseL3Formula("k - x"))
    with pytest.raises(InputError, match="algebraic rule is not supported"):
        clock.text()


def test_reactions_that_are_fast_or_have_no_law(model):
    model.species("A", InitialConcentration=1)
    reaction = model.reaction({"A": 1}, {}, "A")
    reaction.setFast(True)
    with pytest.raises(InputError, match="reaction 'r1': a fast reaction"):
        model.text()
    reaction.setFast(False)
    reaction.unsetKineticLaw()
    with pytest.raises(InputError, match="reaction 'r1': it has no kinetic law"):
        model.text()


def test_a_value_is_needed_only_where_it_is_used(clock):
    clock.parameters(blank=None)
    with pytest.warns(UserWarning, match="'blank' is left out"):
        clock.text()
    clock.rule("k", "blank")
    with pytest.raises(InputError, match="parameter 'blank': it has no value"):
        clock.text()


def test_a_function_that_calls_itself(clock):
    clock.function("f", "lambda(a, f(a))")
    clock.rule("k", "f(1)")
    with pytest.raises(InputError, match="'f' calls itself"):
        clock.text()


@pytest.mark.parametrize("package", ["comp", "qual", "unheard"])
def test_packages_that_change_the_meaning(clock, package):
    use = f'xmlns:p="http://www.sbml.org/sbml/level3/version1/{package}/version1" p:required="true"'
    text = libsbml.writeSBMLToString(clock.document).replace("<sbml ", f"<sbml {use} ")
    clock.path.write_text(text.replace(":p=", f":{package}=").replace(" p:", f" {package}:"))
    with pytest.raises(InputError, match=f"package '{package}'"):
        epiplan.import_sbml(clock.path)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda text: "", "not SBML"),
        (lambda text: "<html></html>", "not SBML"),
        (lambda text: text[: len(text) // 2], "not valid SBML"),
        (lambda text: text.replace('value="1"', 'value="one"'), r":\d+: this is not valid SBML"),
        (lambda text: text.replace('id="k"', 'id="x"'), "used twice"),
        (lambda text: text.replace("<sbml ", '<!DOCTYPE sbml [<!ENTITY a "b">]><sbml '), "entity"),
    ],
)
def test_broken_files(clock, spoil, words):
    clock.path.write_text(spoil(libsbml.writeSBMLToString(clock.document)))
    with pytest.raises(InputError, match=words):
        epiplan.import_sbml(clock.path)


def test_a_model_without_dynamics(model):
    with pytest.raises(InputError, match="nothing in this model changes"):
        model.text()


def test_bad_arguments(clock):
    with pytest.raises(InputError, match="there is no file"):
        epiplan.import_sbml(clock.path)
    with pytest.raises(InputError, match="the length is -1"):
        clock.text(length=-1)


def test_the_missing_extra_says_how_to_install_it(clock, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(InputError, match=r"epiplan\[sbml\]"):
        clock.text()
