"""[controls]: ranges, decision times, the course at rest, and the policy."""

from dataclasses import replace
from functools import partial

import numpy as np

from epiplan.model import graph, groups
from epiplan.model.clock import DAYS_IN, SAME_MOMENT
from epiplan.model.control import Control, Fixed
from epiplan.model.graph import Array
from epiplan.model.groups import Quantity
from epiplan.model.schedule import Schedule
from epiplan.policies import POLICY_NAMES, policy_kind
from epiplan.scenario import keys
from epiplan.scenario.document import Entry
from epiplan.scenario.parameters import from_zero, nested_values, read_steps
from epiplan.scenario.schedules import read_course
from epiplan.scenario.scope import Scope
from epiplan.scenario.settings import ControlSetting

MAX_DECISIONS = 2_000_000


class ControlReader:
    """Reads controls in two passes, because a policy may hold expressions that use the controls."""

    def __init__(self, table: Entry, scope: Scope, resting: bool) -> None:
        self._table, self._scope, self._resting = table, scope, resting
        self._controls: dict[str, Control] = {}
        offset = 0
        for entry in table.entries():
            size = groups.count(scope.by(entry["by"]))
            scope.define(entry, partial(self._quantity, entry, slice(offset, offset + size)))
            offset += size

    def controls(self) -> tuple[Control, ...]:
        controls = []
        for entry in self._table.entries():
            self._scope.lookup(entry.key)
            control = self._controls[entry.key]
            policy = policy_kind(entry["policy"].text("free")).read(
                ControlSetting(entry, control, self._scope), control
            )
            controls.append(control if self._resting else replace(control, policy=policy))
        return tuple(controls)

    def _quantity(self, entry: Entry, rows: slice) -> Quantity:
        scope = self._scope
        policy = entry["policy"].one_of(POLICY_NAMES, "free")
        _check_keys(entry, policy)
        control = _frame(entry, rows, policy != "fixed", scope)
        node = graph.leaf("u", rows.start, control.size)
        if entry["steps"].is_table:
            times, values = read_course(entry["steps"].only(*keys.FILE), control, scope)
            control = replace(control, rest=_rest(times, values, control))
        elif entry["steps"]:
            times, steps = read_steps(entry["steps"], control.by, scope)
            nodes = [groups.spread(step, control.by) for step in steps]
            values = np.column_stack([scope.nominal_value(each) for each in nodes])
            control = replace(control, rest=_rest(times, values, control))
            # The strength of a past measure may be fitted or uncertain: add its departure from the nominal value.
            for index in (index for index, each in enumerate(nodes) if each.reads):
                in_force = from_zero(np.append(-np.inf, times), np.eye(1, len(nodes) + 1, index + 1))
                if policy != "fixed" and not self._resting:
                    in_force = in_force.overlaid(Schedule.constant(0.0), control.start, control.end)
                node += (nodes[index] - graph.constant(values[:, index])) * scope.hold(in_force)
        self._controls[entry.key] = control
        return Quantity(node, control.by)


def _check_keys(entry: Entry, policy: str) -> None:
    known = [*keys.CONTROL, *policy_kind(policy).keys]
    for stray in (each for each in entry.entries() if each.key not in known):
        for other in (name for name in POLICY_NAMES if stray.key in policy_kind(name).keys):
            raise stray.error(f"a {policy} control has no `{stray.key}`", f'Did you mean policy = "{other}"?')
    entry.only(*known)


def _frame(entry: Entry, rows: slice, decided: bool, scope: Scope) -> Control:
    clock, by = scope.clock, scope.by(entry["by"])
    low, high = (
        scope.nominal_value(nested_values(entry[key], by, scope)) if entry[key] else np.full(groups.count(by), default)
        for key, default in (("min", 0.0), ("max", 1.0))
    )
    if (low > high).any():
        worst = int(np.argmax(low - high))
        message = f"the range is empty: min is {low[worst]:g} and max is {high[worst]:g}"
        raise (entry["max"] or entry["min"]).error(message, "Make max at least min; they default to 0 and 1.")
    default = clock.step or (7 / DAYS_IN["year"] if clock.unit == "year" else 1.0)
    every = scope.positive(entry["every"], default)
    if entry["every"]:
        every = max(scope.on_grid(every, entry["every"]), clock.step or 0.0)
    start, end = scope.moment(entry["from"], clock.today), min(scope.moment(entry["until"], clock.length), clock.length)
    if decided and (end - max(start, clock.today)) / every * len(low) > MAX_DECISIONS:
        raise entry.error(f"the control has more than {MAX_DECISIONS:,} decisions", "Raise `every`.")
    if start < clock.today - SAME_MOMENT:
        # Decisions keep their rhythm (Mondays, say) as today moves on.
        start = round(start + every * np.ceil((clock.today - start) / every - SAME_MOMENT), 12)
    if decided and start > end - SAME_MOMENT:
        message = f"there is no time to decide in: from {clock.when(start)} until {clock.when(end)}"
        raise (entry["from"] or entry["until"] or entry).error(message, "Check `from`, `until`, `today` and `length`.")
    label = entry["label"].text(entry.key)
    return Control(entry.key, label, by, rows, low, high, every, start, end, Schedule.constant(low), Fixed())


def _rest(times: Array, values: Array, control: Control) -> Schedule:
    return from_zero(np.append(-np.inf, times), np.column_stack([control.low, values]))
