"""A document to a Problem."""

from functools import partial

from epiplan.model.model import Model
from epiplan.model.problem import Problem
from epiplan.model.schedule import Schedule
from epiplan.scenario.controls import ControlReader
from epiplan.scenario.document import Entry
from epiplan.scenario.dynamics import define_compartments, read_flows, read_initial, read_rates
from epiplan.scenario.goals import read_limit, read_objective
from epiplan.scenario.parameters import define_parameters, read_groupings
from epiplan.scenario.scope import Scope, names_in
from epiplan.scenario.time_table import set_clock


def compile_problem(root: Entry, scope: Scope, resting: bool) -> Problem:
    root["title"].text("")
    root["notes"].text("")
    scope.groupings = read_groupings(root["groups"], scope)
    define_parameters(root["parameters"], scope)
    compartments = define_compartments(root["compartments"], scope)
    for entry in root["outputs"].entries():
        scope.define(entry, partial(scope.expression, entry), names_in(entry))
    control_reader = ControlReader(root["controls"], scope, resting)
    set_clock(root, scope, sum(quantity.node.size for quantity in compartments.values()))

    for entry in root["parameters"].entries():
        scope.lookup(entry.key)
    outputs = {entry.key: scope.lookup(entry.key) for entry in root["outputs"].entries()}
    figures = {name: quantity for name, quantity in outputs.items() if "total" in quantity.node.reads}
    flows = read_flows(root["flows"], compartments, scope)
    rates = read_rates(root["equations"], flows, compartments, scope)
    flowing = {name for flow in flows for name in (flow.source, flow.target) if name}
    initial = read_initial(root["compartments"], compartments, flowing, scope)
    controls = control_reader.controls()
    objective, sense = read_objective(root["objective"], scope)
    limits = tuple(read_limit(entry, scope) for entry in root["limits"].entries())

    scope.sealed = True
    curves = {name: quantity for name, quantity in outputs.items() if name not in figures}
    held = Schedule.stack(scope.held)
    model = Model(compartments, initial, rates, held, scope.open_names, scope.nominal, flows, curves)
    return Problem(scope.clock, model, controls, objective, sense, limits, figures)
