"""A document to a Problem."""

from dataclasses import replace
from functools import partial

import numpy as np

from epiplan.model.clock import DAYS_IN, Clock
from epiplan.model.model import Model
from epiplan.model.problem import Problem
from epiplan.model.schedule import Schedule
from epiplan.scenario.controls import ControlReader
from epiplan.scenario.document import Entry
from epiplan.scenario.dynamics import define_compartments, read_flows, read_initial, read_rates
from epiplan.scenario.goals import read_limit, read_objective
from epiplan.scenario.parameters import define_parameters, read_groupings
from epiplan.scenario.scope import Scope, names_in

MAX_STEPS = 5_000_000
MAX_VALUES = 200_000_000


def compile_problem(root: Entry, scope: Scope, resting: bool) -> Problem:
    root["title"].text("")
    root["notes"].text("")
    scope.groupings = read_groupings(root["groups"], scope)
    define_parameters(root["parameters"], scope)
    compartments = define_compartments(root["compartments"], scope)
    for entry in root["outputs"].entries():
        scope.define(entry, partial(scope.expression, entry), names_in(entry))
    control_reader = ControlReader(root["controls"], scope, resting)
    _set_clock(root, scope, sum(quantity.node.size for quantity in compartments.values()))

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


def _set_clock(root: Entry, scope: Scope, states: int) -> None:
    table = root["time"].only("length", "unit", "start", "step", "today")
    if not table:
        raise table.error("a scenario needs [time]", "Add [time] with a length, such as length = 100.")
    if table["start"] and not table["start"].date():
        raise table["start"].mismatch("a date such as 2020-03-23")
    step = scope.positive(table["step"]) if table["step"] else None
    scope.clock = Clock(0.0, table["unit"].one_of(DAYS_IN, "day"), table["start"].date(), step)
    length = scope.moment(table["length"])
    if length < 1e-6:
        raise table["length"].error(f"the length is {length:g}", "Give a positive length, such as 100.")
    today = scope.moment(table["today"], 0.0)
    if not 0 <= today < length:
        raise table["today"].error(
            f"today is at t = {today:g}, outside the run", f"Keep it from 0 to below {length:g}."
        )
    scope.clock = replace(scope.clock, length=length, today=today)

    untils = [entry["until"] for entry in root["limits"].entries() if entry.is_table and entry["until"]]
    end, longest = max(((scope.moment(entry), entry) for entry in [table["length"], *untils]), key=lambda pair: pair[0])
    steps = end / (step or 1.0)
    if steps > MAX_STEPS or steps * states > MAX_VALUES:
        message = f"the run has {np.ceil(steps):,.12g} steps of {states:,} state{'s' * (states > 1)}"
        hint = (
            f"At most {MAX_STEPS:,} steps, and {MAX_VALUES:,} values in all; shorten it, or use a longer step or unit."
        )
        raise longest.error(message, hint)
    feedback = root["feedback"]
    forecast = sum(abs(scope.number(feedback[key], 0.0)) for key in ("horizon", "delay"))
    scope.reach = end + length + forecast
