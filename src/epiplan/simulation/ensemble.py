"""One course of action, run in many futures."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from epiplan import progress
from epiplan.model import graph
from epiplan.model.clock import SAME_MOMENT
from epiplan.model.draws import Draws
from epiplan.model.evaluate import evaluate
from epiplan.model.graph import Array, Node, Total
from epiplan.model.problem import TOLERANCE, Problem
from epiplan.model.schedule import Schedule
from epiplan.simulation.batch import Batch, Runs
from epiplan.simulation.events import Events, event_step
from epiplan.simulation.methods import euler
from epiplan.simulation.stepping import Stepping, choose_stepping
from epiplan.simulation.tallies import Tally

# Runs each column of open parameters to the problem's end: along a schedule, or under rules that react in each run.
Course = Callable[[Batch, Array], Runs]

_ACCURACY = 1e-5
_PROBED, _MOST_HALVINGS = 200, 3
_VALUES_AT_ONCE = 2_000_000


def following(schedule: Schedule) -> Course:
    return lambda batch, p: batch.follow(batch.start(p), batch.problem.end, schedule)


@dataclass(frozen=True)
class Watcher:
    """Is shown the inputs at each of `times`, in the first `width` runs."""

    times: Array
    width: int
    see: Callable[[int, dict[str, Array], dict[str, Array]], None]


@dataclass(frozen=True)
class Outcomes:
    """A column a draw. `excess` and `size` have a row for each entry of each limit; `extras`, of each extra root."""

    excess: Array
    size: Array
    cost: Array
    extras: Array

    @property
    def relative(self) -> Array:
        """The excess as a share of the size. A run that blew up counts as breaking the limit."""
        with np.errstate(all="ignore"):
            relative = self.excess / np.maximum(self.size, 1e-300)
        return np.where(np.isfinite(relative), relative, np.inf)

    @property
    def broken(self) -> Array:
        return self.relative > TOLERANCE


class DrawBatch(Batch):
    """A batch that may move people by chance, and be watched."""

    def __init__(
        self,
        problem: Problem,
        roots: Sequence[Node],
        stepping: Stepping,
        rng: np.random.Generator | None = None,
        watcher: Watcher | None = None,
    ) -> None:
        self._nominal, (hoisted, self._radii) = problem.model.nominal, _with_radii_hoisted(problem)
        super().__init__(hoisted, roots, stepping)
        self._rng, self._watcher = rng, watcher
        self.events = Events(problem.model) if rng else None
        if rng:
            # Whole people stand still within a step, like the states of difference equations.
            self._tallies = [Tally(total, stepped=True) for total in self.totals]

    def start(self, p: Array | None = None) -> Runs:
        p = self._nominal[:, None] if p is None else p
        for radius in self._radii:
            p = np.vstack([p, evaluate(radius, p=p)])
        runs = super().start(p)
        return replace(runs, x=self.events.whole(runs.x, self._rng)) if self.events and self._rng else runs

    def step(self, x: Array, t: Array, h: float, given: dict[str, Array]) -> tuple[Array, Array]:
        if self.events and self._rng:
            return x, self.events.step(x, t, h, given, self._rng)
        return super().step(x, t, h, given)

    def advance(self, runs: Runs, until: float, u: Array) -> Runs:
        if not self._watcher or until <= runs.t + SAME_MOMENT:
            return super().advance(runs, until, u)
        times = self._watcher.times
        first, last = np.searchsorted(times, [runs.t - SAME_MOMENT, until - SAME_MOMENT])
        for row in range(first, last):
            stop, step = float(times[row]), self.stepping.longest
            # Watching must not cut a chance step short, which would change the chances.
            runs = super().advance(runs, round((stop + SAME_MOMENT) // step * step, 12) if self.events else stop, u)
            self._watcher.see(row, {**self.inputs(runs), "u": u}, self._ending(runs))
        runs = super().advance(runs, until, u)
        if until > times[-1] - SAME_MOMENT and last == len(times) - 1:
            self._watcher.see(last, self._ending(runs), self._ending(runs))
        return runs

    def _ending(self, runs: Runs) -> dict[str, Array]:
        held = self.problem.model.held
        return {**self.inputs(runs), "w": held.at(runs.t) if self.problem.clock.step else held.before(runs.t)}


def _with_radii_hoisted(problem: Problem) -> tuple[Problem, list[Node]]:
    """A spectral radius of parameters is worked out once a draw, as one more of them, and not in every step."""
    model, radii = problem.model, list[Node]()

    def rule(node: Node) -> Node | None:
        if node.op != "radius" or node.reads != {"p"}:
            return None
        radii.append(node)
        return graph.leaf("p", len(model.nominal) + len(radii) - 1)

    (rates,) = graph.rewrite([model.rates], rule)
    nominal = np.append(model.nominal, np.full(len(radii), np.nan))
    return replace(problem, model=replace(model, rates=rates, nominal=nominal)) if radii else problem, radii


class Ensemble:
    """Runs draws a few thousand at a time, and keeps only totals: memory does not grow with draws times steps."""

    def __init__(self, problem: Problem, draws: Draws, extras: Sequence[Node] = ()) -> None:
        self.problem = problem
        limits = problem.limits
        parts = ([each.excess for each in limits], [each.size for each in limits], [problem.cost], list(extras))
        self._roots = [graph.stack(nodes) for nodes in parts]
        self.exact = bool(problem.clock.step or draws.chance)
        self.stepping = stepping_for(problem, draws)
        values = sum(node.size for node in graph.walk([problem.model.rates]) if node.args) + problem.model.initial.size
        self.width = int(np.clip(_VALUES_AT_ONCE // values, 16, 5000))
        self.crowded: str | None = None
        # Roughly the arithmetic in one run, by which searches size themselves; a clock would not repeat exactly.
        steps = max([problem.end / self.stepping.longest, *(len(control.moments) for control in problem.controls)])
        self.work = steps * (values * (12 if draws.chance else 1 if self.exact else 6) + 40)

    def run(self, course: Course, draws: Draws, halvings: int = 0, watcher: Watcher | None = None) -> Outcomes:
        """`halvings` shortens the steps."""
        results = [np.empty((root.size, len(draws))) for root in self._roots]
        for index, columns in enumerate(self._chunks(len(draws), watcher.width if watcher else self.width)):
            if index:
                progress.report(f"Running futures: {columns.start:,} of {len(draws):,}")
            batch = self.batch(draws, index, halvings, None if index else watcher)
            values = batch.values(course(batch, draws.p[:, columns]))
            for result, value in zip(results, values, strict=True):
                result[:, columns] = value
            self.crowded = self.crowded or (batch.events.crowded if batch.events else None)
        return Outcomes(results[0], results[1], results[2][0], results[3])

    def batch(self, draws: Draws, index: int, halvings: int = 0, watcher: Watcher | None = None) -> DrawBatch:
        """Its values are the fields of `Outcomes`. Each `index` has chance events of its own."""
        stepping = replace(self.stepping, longest=self.stepping.longest / 2**halvings)
        rng = np.random.default_rng([*draws.chance, 1 + index]) if draws.chance else None
        return DrawBatch(self.problem, self._roots, stepping, rng, watcher)

    def _chunks(self, count: int, first: int) -> Iterator[slice]:
        yield slice(0, first)
        for start in range(first, count, self.width):
            yield slice(start, start + self.width)


def stepping_for(problem: Problem, draws: Draws) -> Stepping:
    """Steps that suit the stated values, halved while that still changes the runs of the outermost draws."""
    if draws.chance:
        return Stepping(euler, event_step(problem.clock))
    stepping = choose_stepping(problem, _ACCURACY)
    if problem.clock.step or not len(draws.p):
        return stepping
    p = draws.p[:, np.union1d(draws.p[:, :_PROBED].argmin(axis=1), draws.p[:, :_PROBED].argmax(axis=1))]
    sizes = graph.apply("abs", graph.leaf("x", 0, problem.model.initial.size))
    roots = [graph.total(Total(kind, 0.0, problem.end), sizes) for kind in ("peak", "final")]

    def states(steps: Stepping) -> Array:
        batch = DrawBatch(problem, roots, steps)
        return np.array(batch.values(following(problem.rest)(batch, p)))

    rough = states(stepping)
    # A draw that blows up would ask for any shortness, so there is a limit.
    for _ in range(_MOST_HALVINGS):
        halved = replace(stepping, longest=stepping.longest / 2)
        fine = states(halved)
        with np.errstate(invalid="ignore"):
            if (np.abs(fine - rough) <= 30 * _ACCURACY * fine[0]).all():
                break
        stepping, rough = halved, fine
    return stepping
