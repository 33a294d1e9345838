"""[compartments], [flows] and [equations]."""

import graphlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from epiplan.errors import suggest
from epiplan.model import graph, groups
from epiplan.model.graph import INPUTS, Node
from epiplan.model.groups import Quantity
from epiplan.model.model import Flow
from epiplan.model.schedule import Schedule
from epiplan.scenario.document import Entry
from epiplan.scenario.parameters import by_group
from epiplan.scenario.scope import Scope, cycle_error
from epiplan.scenario.tables import FILE_KEYS

MAX_STATES = 100_000


def define_compartments(table: Entry, scope: Scope) -> dict[str, Quantity]:
    compartments, offset = {}, 0
    for entry in table.entries():
        by = scope.by(entry.only("by", "initial", "values", *FILE_KEYS)["by"]) if entry.is_table else ()
        compartments[entry.key] = Quantity(graph.leaf("x", offset, groups.count(by)), by)
        scope.define(entry, partial(replace, compartments[entry.key]))
        offset += groups.count(by)
        if offset > MAX_STATES:
            raise entry.error(f"the model has more than {MAX_STATES:,} states", "Use fewer groups or compartments.")
    if not compartments:
        raise table.error("a scenario needs [compartments]", "List each with its value at t = 0, such as S = 0.99.")
    return compartments


def read_initial(table: Entry, compartments: Mapping[str, Quantity], flowing: set[str], scope: Scope) -> Node:
    """The state at t = 0. One initial value may use others: S = "N - I"."""
    nodes = {name: _initial(table[name], quantity, scope) for name, quantity in compartments.items()}
    owners = np.repeat(list(compartments), [quantity.node.size for quantity in compartments.values()])
    needs = {name: {str(owners[n.data]) for n in graph.walk([node]) if n.op == "x"} for name, node in nodes.items()}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        raise cycle_error(table[error.args[1][0]], error.args[1][:-1]) from None
    at_zero = {"t": graph.constant(0.0), "w": graph.constant(Schedule.stack(scope.held).at(0.0))}

    def earlier(node: Node) -> Node | None:
        if node.op != "x":
            return None
        name = str(owners[node.data])
        return graph.gather(nodes[name], node.data - compartments[name].node.data + np.arange(node.size))

    for name in order:
        nodes[name] = graph.rewrite(graph.substitute([nodes[name]], **at_zero), earlier)[0]
        values = scope.nominal_value(nodes[name])
        if not np.isfinite(values).all():
            raise table[name].error("the value at t = 0 is not a finite number", "Check the values that go into it.")
        if name in flowing and values.min() < -1e-12 * max(1.0, values.max()):
            entry = compartments[name].names(name)[int(values.argmin())]
            message = f"{entry} starts below zero, at {values.min():g}. Check its value in [compartments]."
            scope.warnings.append({"code": "negative", "message": message})
    return graph.stack(list(nodes.values()))


def _initial(entry: Entry, compartment: Quantity, scope: Scope) -> Node:
    if entry.is_table:
        key = "values" if entry["values"] else "initial"
        if entry["file"] or entry[key].is_list or entry[key].is_table:
            return by_group(entry, key, compartment.by, scope)
        entry = entry[key]
    with entry.blamed():
        return groups.spread(scope.expression(entry, reads="xtw"), compartment.by)


def read_flows(table: Entry, compartments: Mapping[str, Quantity], scope: Scope) -> tuple[Flow, ...]:
    flows = []
    for entry in table.entries():
        ends = "".join(entry.key.split()).split("->")
        if len(ends) != 2 or ends[0] == ends[1]:
            raise entry.error("this does not name a flow", 'Write "A -> B", "-> A" (enters) or "A ->" (leaves).')
        for name in filter(None, ends):
            if name not in compartments:
                raise entry.error(f"unknown compartment '{name}'", suggest(name, compartments, "compartments"))
        joined = [compartments[name] for name in ends if name]
        by = groups.common(joined)
        for term in entry.elements() if entry.is_list else [entry]:
            rate = scope.expression(term, reads=INPUTS)
            with term.blamed():
                # A rate with more groups than its ends would be added up in silence, so `spread` refuses it.
                flows.append(
                    Flow(ends[0] or None, ends[1] or None, Quantity(groups.spread(rate, by), by), str(term.value))
                )
    return tuple(flows)


def read_rates(equations: Entry, flows: tuple[Flow, ...], compartments: Mapping[str, Quantity], scope: Scope) -> Node:
    rates: dict[str, Node] = {}
    for flow in flows:
        for name, sign in ((flow.source, "-"), (flow.target, "+")):
            if name:
                amount = flow_into(flow, compartments[name])
                first = amount if sign == "+" else -amount
                rates[name] = graph.apply(sign, rates[name], amount) if name in rates else first
    for entry in equations.entries():
        if entry.key not in compartments:
            hint = suggest(entry.key, compartments, "compartments") + " It needs a starting value in [compartments]."
            raise entry.error(f"unknown compartment '{entry.key}'", hint)
        if entry.key in rates:
            raise entry.error(f"'{entry.key}' has both flows and an equation", "Keep one or the other.")
        with entry.blamed():
            rates[entry.key] = groups.spread(scope.expression(entry, reads=INPUTS), compartments[entry.key].by)
    return graph.stack([rates.get(name) or graph.constant(np.zeros(q.node.size)) for name, q in compartments.items()])


def flow_into(flow: Flow, compartment: Quantity) -> Node:
    """A flow as one of its ends sees it: a compartment with fewer groups pools the others."""
    pooled = [grouping for grouping in flow.rate.by if grouping not in compartment.by]
    return groups.spread(groups.add_up(flow.rate, pooled) if pooled else flow.rate, compartment.by)
