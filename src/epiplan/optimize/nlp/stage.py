"""One stage of the grid as a CasADi function: the step, and everything that the objective and limits read in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from epiplan.model import graph
from epiplan.model.graph import Array, Node
from epiplan.model.schedule import Schedule
from epiplan.optimize.nlp.grid import Grid
from epiplan.optimize.nlp.terms import Terms
from epiplan.simulation.methods import Method, euler, rosenbrock
from epiplan.simulation.smoothing import has_kinks, smoothed, with_safe_roots
from epiplan.simulation.symbolic import input_symbols, lower, symbol_type

POINTS = 4


@dataclass(frozen=True)
class Setting:
    """What may change from one solve to the next without building anything again.

    `x` is the whole state at the first stage, `base` the grid's array of that name, and `held` the held inputs.
    `width` is how far kinks are rounded. Time is moved on by `shift`.
    """

    x: Array
    p: Array
    base: Array
    held: Schedule
    width: float = 0.03
    shift: float = 0.0
    before: Array | None = None  # the controls before the first stage, if not rest


class Stage:
    """`function` maps (live states, controls, data) to (live states at the end, readings).

    The readings are each path at its POINTS; then the integrals over the stage, the final values and the curves whose
    variation counts. The points are the stage's start, the Bernstein points of its two halves, and its end. A parabola
    lies below the greatest of those, so bounding them bounds the path between the grid's points too. One Bernstein
    point for the whole stage would overstate an even arc, and so reward chatter.
    """

    def __init__(self, terms: Terms, method: Method) -> None:
        self.terms, self.stepped, self.implicit = terms, method is euler, method is rosenbrock
        problem, live = terms.problem, terms.live.tolist()
        families = (terms.paths, terms.integrals, terms.finals, terms.variations)
        roots = [problem.model.rates, *(family.curve for family in families)]
        width, kinked = graph.leaf("p", len(problem.model.nominal)), has_kinks(roots)
        roots[2] = with_safe_roots(problem, terms.integrals.curve, width)
        self.kinked = kinked or roots[2] is not terms.integrals.curve
        roots = smoothed(problem, roots, width) if kinked else roots
        self._roots, self._method = roots, method
        kind = self.kind = ca.SX if method is rosenbrock else symbol_type(roots)

        inputs = input_symbols(problem, kind)
        inputs["p"] = kind.sym("p", len(problem.model.nominal) + 1)
        inputs["x"] = kind.sym("x", len(live))
        whole = inputs["x"]
        if len(live) < problem.model.initial.size:
            # States that nothing reads get a harmless value.
            position = np.full(problem.model.initial.size, len(live))
            position[live] = np.arange(len(live))
            whole = ca.vec(ca.vertcat(inputs["x"], 1.0)[position.tolist()])
        rates, *curves = lower(roots, {**inputs, "x": whole})
        rates = ca.vec(rates[live]) if live else kind(0, 1)
        f, paths, integrands, finals, varied = (
            ca.Function("part", list(inputs.values()), [ca.densify(part)], {"cse": True}) for part in (rates, *curves)
        )

        x, u, p, w, t = inputs.values()
        h, w_end = kind.sym("h"), kind.sym("w_end", w.numel())
        end, parts = self._step((f, paths, integrands, finals, varied), (x, u, p, w, t), w_end, h)
        readings = ca.vertcat(*parts)
        data = ca.vertcat(p, w, w_end, h, t)
        self.function = ca.Function("stage", [x, u, data], [ca.densify(end), ca.densify(readings)], {"cse": True})

        sizes = [POINTS * terms.paths.size, terms.integrals.size, terms.finals.size, terms.variations.size]
        self.size = sum(sizes)
        # Positions among the readings; those of the paths are by (point, entry).
        paths_at, self.integrals, self.finals, self.variations = np.split(np.arange(self.size), np.cumsum(sizes)[:-1])
        self.paths = paths_at.reshape(POINTS, terms.paths.size)

    def _step(
        self, functions: Sequence[Callable[..., Any]], start: tuple[Any, ...], w_end: Any, h: Any
    ) -> tuple[Any, list[Any]]:
        """The state at the end and the parts of the readings, in CasADi symbols or in graph nodes."""
        (f, paths, integrands, finals, varied), (x, u, p, w, t) = functions, start
        halfway, end = self._method(lambda state, time: f(state, u, p, w, time), x, t, h)
        middle, finish = (halfway, u, p, w, t + h / 2), (end, u, p, w_end, t + h)
        first, last = paths(*start), paths(*finish)
        if self.stepped:
            early, late, integrals = first, first, h * integrands(*start)
        else:
            centre, lean = paths(*middle), (last - first) / 4
            early, late = centre - lean, centre + lean
            integrals = h / 6 * (integrands(*start) + 4 * integrands(*middle) + integrands(*finish))
        return end, [first, early, late, last, integrals, finals(*finish), varied(*start)]

    def as_graph(self) -> tuple[Node, list[Node]]:
        """The same stage as a graph over all states, for the inputs of `graph_inputs`."""
        model, held = self.terms.problem.model, len(self.terms.problem.model.held.values)

        def function(root: Node) -> Callable[..., Node]:
            return lambda x, _u, _p, w, t: graph.substitute([root], x=x, w=w, t=t)[0]

        start = (graph.leaf("x", 0, model.initial.size), None, None, graph.leaf("w", 0, held), graph.leaf("t"))
        functions = [function(root) for root in self._roots]
        return self._step(functions, start, graph.leaf("w", held, held), graph.leaf("w", 2 * held))

    def graph_inputs(self, grid: Grid, setting: Setting) -> dict[str, Array]:
        times = grid.times + setting.shift
        p = np.repeat(np.append(setting.p, setting.width)[:, None], grid.size, axis=1)
        w = setting.held.at(times[:-1])
        return {
            "p": p,
            "w": np.vstack([w, setting.held.at(times[1:]) if self.stepped else w, grid.lengths]),
            "t": times[None, :-1],
        }

    def data(self, grid: Grid, setting: Setting) -> Array:
        """The function's third argument, for each stage."""
        return np.vstack(list(self.graph_inputs(grid, setting).values()))
