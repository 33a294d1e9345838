import tomllib

import libsbml
import pytest

import epiplan


class Model:
    """A small SBML model in the making, with one compartment, `c`."""

    def __init__(self, path, level, version):
        self.path, self.document = path, libsbml.SBMLDocument(level, version)
        self.sbml = self.document.createModel()
        self.compartment("c", 1)
        self.time_unit(86_400)

    def time_unit(self, seconds):
        self.sbml.removeUnitDefinition("time")
        unit = _set(self.sbml.createUnitDefinition(), Id="time").createUnit()
        _set(unit, Kind=libsbml.UNIT_KIND_SECOND, Multiplier=seconds, Scale=0, Exponent=1)
        self.sbml.setTimeUnits("time")

    def compartment(self, name, size):
        self.sbml.removeCompartment(name)
        _set(self.sbml.createCompartment(), Id=name, Size=size, Constant=False)

    def species(self, name, **keys):
        usual = {"Compartment": "c", "HasOnlySubstanceUnits": False, "BoundaryCondition": False, "Constant": False}
        return _set(self.sbml.createSpecies(), Id=name, **{**usual, **keys})

    def parameters(self, **values):
        for name, value in values.items():
            _set(self.sbml.createParameter(), Id=name, Value=value, Constant=False)

    def function(self, name, formula):
        _set(self.sbml.createFunctionDefinition(), Id=name, Math=_math(formula))

    def reaction(self, takes, gives, law, **local):
        reaction = _set(self.sbml.createReaction(), Id=f"r{self.sbml.getNumReactions()}", Reversible=False, Fast=False)
        for side, create in ((takes, reaction.createReactant), (gives, reaction.createProduct)):
            for name, count in side.items():
                _set(create(), Species=name, Stoichiometry=count, Constant=True)
        kinetics = _set(reaction.createKineticLaw(), Math=_math(law))
        for name, value in local.items():
            create = kinetics.createLocalParameter if self.sbml.getLevel() == 3 else kinetics.createParameter
            _set(create(), Id=name, Value=value)
        return reaction

    def rule(self, name, formula):
        _set(self.sbml.createAssignmentRule(), Variable=name, Math=_math(formula))

    def rate(self, name, formula):
        _set(self.sbml.createRateRule(), Variable=name, Math=_math(formula))

    def initially(self, name, formula):
        _set(self.sbml.createInitialAssignment(), Symbol=name, Math=_math(formula))

    def event(self, trigger, sets, delay=None, priority=None, at_trigger=True, **keys):
        event = _set(self.sbml.createEvent(), Id=f"e{self.sbml.getNumEvents()}", UseValuesFromTriggerTime=at_trigger)
        _set(event.createTrigger(), Math=_math(trigger), **{"InitialValue": True, "Persistent": True, **keys})
        if delay:
            event.createDelay().setMath(_math(delay))
        if priority:
            event.createPriority().setMath(_math(priority))
        for name, formula in sets.items():
            _set(event.createEventAssignment(), Variable=name, Math=_math(formula))

    def text(self, length=10):
        self.path.write_text(libsbml.writeSBMLToString(self.document), encoding="utf-8")
        return epiplan.import_sbml(self.path, length)

    def scenario(self):
        return tomllib.loads(self.text())

    def at_10(self, **values):
        series = epiplan.simulate(epiplan.load(self.scenario(), set=values)).series
        return {name: column[-1] for name, column in series.items()}


def _set(element, **keys):
    for key, value in keys.items():
        if value is not None:
            getattr(element, f"set{key}")(value)
    return element


def _math(formula):
    math = libsbml.parseL3Formula(formula)
    assert math is not None, libsbml.getLastParseL3Error()
    return math


@pytest.fixture(params=[(2, 4), (3, 1)], ids=["level 2", "level 3"])
def model(request, tmp_path):
    return Model(tmp_path / "model.xml", *request.param)


@pytest.fixture
def newest(tmp_path):
    return Model(tmp_path / "model.xml", 3, 2)


@pytest.fixture
def clock(newest):
    """x adds up k, which starts at 1."""
    newest.parameters(x=0, k=1)
    newest.rate("x", "k")
    return newest
