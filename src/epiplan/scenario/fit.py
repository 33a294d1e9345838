"""[fit]: the parameters to estimate, and the data to estimate them from."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from epiplan.model.clock import SAME_MOMENT
from epiplan.model.graph import Array, Node
from epiplan.model.problem import Problem
from epiplan.model.schedule import Schedule
from epiplan.scenario.document import Document, Entry
from epiplan.scenario.scenario import Scenario
from epiplan.scenario.scope import Scope
from epiplan.scenario.series import Series, read_fit_series, series_model


@dataclass(frozen=True, eq=False)
class FitSpec:
    """The fitted parameters `names` each start from `start`, and stay between `low` and `high`."""

    scenario: Scenario
    names: tuple[str, ...]
    low: Array
    high: Array
    start: Array
    series: tuple[Series, ...]
    warnings: tuple[Mapping[str, str], ...]

    def scenario_at(self, values: Array) -> Scenario:
        """The scenario with `values` in [parameters]. [fit] keeps the old start, so fitting again repeats this fit."""
        document = self.scenario.document
        data = copy.deepcopy(document.data)
        for name, value, *numbers in zip(self.names, values, self.low, self.high, self.start, strict=True):
            data["parameters"][name] = float(value)
            data["fit"]["parameters"][name] = dict(zip(("min", "max", "start"), map(float, numbers), strict=True))
        return Scenario(Document(data, dict(document.origins)), self.scenario.files, self.scenario.name)

    def observed_model(self, values: Array | None = None) -> tuple[Problem, list[Node]]:
        """The run at rest as far as the data go, and each series' `model`. Without `values`, parameters stay open."""
        scenario = self.scenario_at(self.start if values is None else values)
        problem, scope = scenario.compile(self.names if values is None else (), resting=True)
        scope.sealed = False  # a test of time in `model` becomes a held input too
        nodes = [series_model(scenario.root["fit"]["series"][each.name], scope) for each in self.series]
        clock, last = problem.clock, max(float(each.rows.end[-1]) for each in self.series)
        end = max(np.ceil(last / clock.step - SAME_MOMENT), 1) * clock.step if clock.step else last or clock.length
        model = replace(problem.model, held=Schedule.stack(scope.held))
        clock = replace(clock, length=float(end), today=0.0)
        return replace(problem, clock=clock, model=model, objective=None, limits=(), figures={}), nodes


def read_fit(scenario: Scenario) -> FitSpec:
    """Checks [fit] and reads its data, without fitting."""
    table = scenario.root["fit"].only("parameters", "series")
    if not table:
        hint = "Add [fit.parameters] and a [fit.series.NAME]; `epiplan examples school` shows both."
        raise scenario.root.error("the scenario has no [fit]", hint)
    if not table["parameters"]:
        raise table.error("there is nothing to estimate", "Add [fit.parameters], such as beta = { min = 0, max = 5 }.")
    if not table["series"].entries():
        raise table.error("there are no data to fit", "Add [fit.series.NAME] with `file`, `model` and `kind`.")
    entries = table["parameters"].entries()
    names = tuple(scenario.parameter_name(entry, entry.key) for entry in entries)
    _, scope = scenario.compile(names, resting=True)
    scope.warnings.clear()  # the scenario's own are reported with every run
    ranges = [_range(entry, value, scope) for entry, value in zip(entries, scope.nominal, strict=True)]
    low, high, start = np.reshape(ranges, (-1, 3)).T
    series = tuple(read_fit_series(entry, scope) for entry in table["series"].entries())
    return FitSpec(scenario, names, low, high, start, series, _distinct(scope.warnings))


def _range(entry: Entry, value: float, scope: Scope) -> tuple[float, float, float]:
    if not entry.is_table:
        raise entry.mismatch("a range such as { min = 0.5, max = 5 }")
    entry.only("min", "max", "start")
    low, high, start = scope.number(entry["min"]), scope.number(entry["max"]), scope.number(entry["start"], value)
    if not low < high:
        hint = "Make max greater than min. To hold the parameter still, take it out of [fit.parameters]."
        raise entry.error(f"the range is empty: min is {low:g} and max is {high:g}", hint)
    inside = min(max(start, low), high)
    if inside != start:
        message = f"{entry.key} is {start:g}, outside its range in [fit.parameters]; the fit starts from {inside:g}."
        scope.warnings.append({"code": "bound", "message": message})
    return low, high, inside


def _distinct(warnings: Sequence[Mapping[str, str]]) -> tuple[Mapping[str, str], ...]:
    return tuple({warning["message"]: warning for warning in warnings}.values())
