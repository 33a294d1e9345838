"""Quick runs on the solver's own grid, to rank starts and to learn the sizes of things."""

from dataclasses import dataclass

import numpy as np

from epiplan.model import graph
from epiplan.model.evaluate import Program
from epiplan.model.graph import Array, Node
from epiplan.optimize.nlp.grid import Grid
from epiplan.optimize.nlp.stage import Setting, Stage
from epiplan.simulation.symbolic import StepLoop


@dataclass(frozen=True)
class Rollout:
    """Live `states` at each stage's end, the greatest value of each of the `paths`, and the total limits' `gaps`."""

    decisions: Array
    states: Array
    readings: Array
    totals: dict[Node, Array]
    paths: Array
    gaps: Array
    cost: float


class RolloutRunner:
    def __init__(self, stage: Stage, grid: Grid) -> None:
        self.stage, self.grid = stage, grid
        terms = self.terms = stage.terms
        self._run = StepLoop(stage.function, grid.size)
        self._outer = Program([terms.problem.cost, terms.gaps])
        self._varied = Program([terms.variations.curve])
        self.in_paths, self.in_integrals = grid.within(terms.paths), grid.within(terms.integrals)
        self.in_variations, self.at_finals = grid.within(terms.variations), grid.ending(terms.finals)
        self.at_path_ends = grid.ending(terms.paths) & terms.paths.closed[:, None]

    def __call__(self, decisions: Array, setting: Setting) -> Rollout:
        stage, grid, terms = self.stage, self.grid, self.terms
        controls = grid.controls(decisions) - grid.base + setting.base
        states, readings = self._run(setting.x[terms.live], controls, stage.data(grid, setting))
        with np.errstate(all="ignore"):
            first, early, late, last = readings[stage.paths]
            if stage.stepped:
                tops = np.maximum(np.where(self.in_paths, first, -np.inf), np.where(self.at_path_ends, last, -np.inf))
            else:
                halfway = (early + late) / 2
                tops = np.where(
                    self.in_paths | self.at_path_ends, np.maximum(np.maximum(first, last), halfway), -np.inf
                )
            paths = tops.max(axis=1)
            jumps = np.diff(readings[stage.variations], prepend=self.varied_before(setting))
            totals = {
                **terms.peaks.split(paths[terms.limit_paths :, None]),
                **terms.variations.split(np.abs(jumps).sum(axis=1, where=self.in_variations, keepdims=True)),
                **self.sums(readings),
            }
        cost, gaps = self.outer(totals, setting)
        return Rollout(decisions, states, readings, totals, paths, gaps, cost)

    def sums(self, readings: Array) -> dict[Node, Array]:
        stage, terms = self.stage, self.terms
        return {
            **terms.integrals.split(readings[stage.integrals].sum(axis=1, where=self.in_integrals, keepdims=True)),
            **terms.finals.split(readings[stage.finals].sum(axis=1, where=self.at_finals, keepdims=True)),
        }

    def outer(self, totals: dict[Node, Array], setting: Setting) -> tuple[float, Array]:
        """The cost and the total limits' gaps."""
        cost, gaps = self._outer(totals, p=setting.p[:, None])
        return float(cost[0, 0]), gaps[:, 0]

    def varied_before(self, setting: Setting) -> Array:
        """The curves whose variation counts, as they stand before the first stage."""
        start = self.grid.times[0]
        held = setting.held.at(start + setting.shift)
        before = self.terms.problem.rest.before(start) if setting.before is None else setting.before
        return self._varied(u=before, p=setting.p[:, None], w=held)[0]

    def limit_sizes(self, rollout: Rollout, setting: Setting) -> Array:
        """For each limit's entries (every-moment ones first): its bound's size if that is fixed, else its terms'."""
        terms, grid = self.terms, self.grid
        x = np.ones((len(setting.x), grid.size))
        x[terms.live] = rollout.states
        times = grid.starts + setting.shift
        inputs = {"x": x, "u": grid.controls(rollout.decisions), "w": setting.held.at(times), "t": times[None]}
        sizes = [np.empty(0)]
        for limit in (*terms.moment_limits, *terms.total_limits):
            fixed = [side for side in (limit.right, limit.left) if not side.reads & {"x", "u", "total"}]
            program = Program([graph.apply("abs", fixed[0] if fixed else limit.terms), limit.terms])
            inside = (grid.times[1:] >= limit.start) & (grid.starts < limit.end)
            given = {kind: values[:, inside] for kind, values in inputs.items()} if limit.every_moment else {}
            totals = {
                total: rollout.totals.get(total, np.zeros((total.size, 1))) for total in graph.totals_in([limit.terms])
            }
            bound, largest = (each.max(axis=1) for each in program(totals, p=setting.p[:, None], **given))
            sizes.append(np.where(bound > 1e-12 * largest, bound, largest))
        return np.concatenate(sizes)
