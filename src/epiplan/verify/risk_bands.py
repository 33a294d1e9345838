"""The 5%, 50% and 95% curves, taken moment by moment as the draws run."""

import numpy as np

from epiplan.model import graph
from epiplan.model.clock import SAME_MOMENT, edges
from epiplan.model.evaluate import Program
from epiplan.model.graph import Array
from epiplan.model.problem import Problem
from epiplan.model.schedule import Schedule
from epiplan.records.decision import StageChance
from epiplan.records.record import Json
from epiplan.simulation.closed_loop import Recorder
from epiplan.verify.report import row_times

PERCENTILES = {"p5": 0.05, "p50": 0.5, "p95": 0.95}
_MOST_DRAWS, _LEAST_DRAWS = 10_000, 1000
_MOST_SORTED = 100_000_000
_MOST_AT_ONCE = 2_000_000


def percentiles(values: Array) -> Array:
    """PERCENTILES of each row, as columns. Each is a value that occurred, so head counts stay whole; NaN ranks last."""
    places = np.ceil(np.array(list(PERCENTILES.values())) * values.shape[1] - 1e-9).astype(int) - 1
    return np.sort(values, axis=1)[:, places]


class Bands:
    """Bands for every series at its own times, and for the left side of each every-moment limit at its times."""

    def __init__(self, problem: Problem, schedule: Schedule, draws: int) -> None:
        model, limits = problem.model, [limit for limit in problem.limits if limit.every_moment]
        self._series = [
            *model.state_names,
            *(entry for name, curve in model.curves.items() for entry in curve.names(name)),
            *problem.control_names,
        ]
        self._limits = [name for limit in limits for name in limit.names]
        nodes = [model.visible, *(curve.node for curve in model.curves.values())]
        nodes += [graph.leaf("u", 0, len(problem.control_names)), *(limit.left for limit in limits)]
        self._program, self._length = Program([graph.stack(nodes)]), problem.clock.length
        self._series_times = row_times(problem, schedule, self._length)
        self._limit_times = row_times(problem, schedule, problem.end)
        times, rows = edges(0.0, problem.end, self._series_times, self._limit_times), sum(n.size for n in nodes)
        self._values = np.full((rows, len(PERCENTILES), len(times)), np.nan)
        affordable = min(_MOST_SORTED // (rows * len(times)), _MOST_AT_ONCE // rows)
        self.draws = min(draws, int(np.clip(affordable, _LEAST_DRAWS, _MOST_DRAWS)))
        self.recorder = Recorder(times, self._see)
        self._ruled = [control for control in problem.controls if hasattr(control.policy, "signal")]
        self._stages: dict[str, dict[float, dict[float, float]]] = {}  # by control, time and level: its chance

    def _see(self, row: int, starting: dict[str, Array], ending: dict[str, Array]) -> None:
        self._values[:, :, row] = percentiles(self._program(None, **starting)[0])
        t = float(self.recorder.times[row])
        for control in (control for control in self._ruled if np.abs(control.moments - t).min() < SAME_MOMENT):
            for name, values in zip(control.names, starting["u"][control.rows], strict=True):
                levels, counts = np.unique(values, return_counts=True)
                self._stages.setdefault(name, {})[t] = dict(
                    zip(levels.tolist(), (counts / len(values)).tolist(), strict=True)
                )
        if abs(self.recorder.times[row] - self._length) < SAME_MOMENT:
            self._values[: len(self._series), :, row] = percentiles(self._program(None, **ending)[0])[
                : len(self._series)
            ]

    def _stage_chances(self) -> dict[str, list[StageChance]]:
        return {
            name: [
                StageChance(
                    value=level,
                    name=control.stage_name(group, level),
                    t=list(by_time),
                    chance=[each.get(level, 0.0) for each in by_time.values()],
                )
                for level in sorted({level for each in by_time.values() for level in each})
            ]
            for control in self._ruled
            for group, name in enumerate(control.names)
            if (by_time := self._stages.get(name))
        }

    def keys(self, reacting: bool) -> Json:
        """The bands; and for rules that are `reacting`, the chance of each stage."""
        split = len(self._series)
        return {
            **({"stage_chances": self._stage_chances()} if reacting else {}),
            "bands": self._named(self._series, self._values[:split], self._series_times),
            "limit_bands": self._named(self._limits, self._values[split:], self._limit_times),
        }

    def _named(self, names: list[str], values: Array, times: Array) -> dict[str, dict[str, Array]]:
        shown = values[:, :, np.searchsorted(self.recorder.times, times - 2 * SAME_MOMENT)]
        return {name: dict(zip(PERCENTILES, curves, strict=True)) for name, curves in zip(names, shown, strict=True)}
