"""Finds the most likely parameters: several starts on a fast model, then a finish against the replay."""

from collections.abc import Iterator

import numpy as np

from epiplan.core import progress
from epiplan.core.problem import Problem
from epiplan.errors import EpiplanError, SolverError
from epiplan.expr import graph
from epiplan.expr.graph import COMPARISONS, Array, Node
from epiplan.fitting.coordinates import Coordinates
from epiplan.fitting.descent import Point, descend
from epiplan.fitting.likelihood import Likelihood
from epiplan.fitting.predicting import Replayed, replayed_means
from epiplan.fitting.sensitivities import Stepped, counting
from epiplan.numerics.stepping import choose_stepping
from epiplan.scenario.fit import FitSpec

# Optima whose costs differ by less than this are taken for the same.
SAME_COST = 0.02
_ACCURACY = 1e-5
_MOST_STARTS = 12
_AGREEING = 3


def search(spec: FitSpec, cutoff: float) -> tuple[Likelihood, list[Point]]:
    """The likelihood that was searched, and the optima found on it, the best first."""
    problem, nodes = spec.observed_model()
    values = _runnable(spec)
    if moves_a_switch(spec, problem, nodes):
        likelihood = Likelihood(spec, Replayed(spec), cutoff)
        return likelihood, _from_starts(likelihood, [values])
    watched = counting(problem, [node for node, each in zip(nodes, spec.series, strict=True) if each.kind != "level"])
    stepping, starts = choose_stepping(watched, _ACCURACY, values), [values]
    while True:
        likelihood = Likelihood(spec, Stepped(spec, problem, nodes, stepping), cutoff)
        optima = _from_starts(likelihood, starts)
        # Steps that suit the start may be too long for faster rates, and so have held the search back.
        best = likelihood.coordinates.values(optima[0].z)
        needed = choose_stepping(watched, _ACCURACY, best)
        shorter = needed.longest < stepping.longest * 0.4
        if len(starts) > 5 or not (shorter or (needed.method is not stepping.method and len(starts) == 1)):
            return likelihood, optima
        stepping, starts = needed, [best, *starts]


def finish(spec: FitSpec, likelihood: Likelihood, z: Array) -> tuple[Point, Array]:
    """The optimum near `z` of the replay itself, and the replay's means there."""
    z = descend(likelihood.point, z, 1e-8).z
    for attempt in range(6):
        exact = replayed_means(spec, likelihood.coordinates.values(z))
        likelihood.align(z, exact)
        point = descend(likelihood.point, z, 1e-7, most=50 if attempt < 5 else 0)
        if np.array_equal(point.z, z):
            break
        z = point.z
    if not np.isfinite(point.cost):
        raise _no_run()
    return point, exact


def moves_a_switch(spec: FitSpec, problem: Problem, nodes: list[Node]) -> bool:
    """Whether the moment of some jump depends on the fitted parameters, directly or through the state."""
    tests = [node for node in graph.walk([problem.model.rates, *nodes]) if node.op in COMPARISONS]
    if not problem.clock.step and any("x" in test.reads or {"t", "p"} <= test.reads for test in tests):
        return True
    nudge = 1e-3 * (spec.high - spec.low) * np.linspace(0.6, 1.0, len(spec.names))
    nudged = spec.scenario_at(np.where(spec.start + nudge < spec.high, spec.start + nudge, spec.start - nudge))
    try:
        other = nudged.compile(spec.names, resting=True)[0]
    except EpiplanError as error:
        if problem.clock.step and "between two steps" in error.message:
            hint = "Take `step` out of [time], or let the change be smooth: (1 + tanh(t - moment)) / 2."
            raise type(error)("with `step`, a moment cannot be fitted", hint, error.place) from None
        return True
    own = spec.scenario_at(spec.start).compile(spec.names, resting=True)[0]
    return not np.array_equal(_switches(own), _switches(other))


def _switches(problem: Problem) -> Array:
    return np.union1d(problem.rest.times, problem.model.held.times)


def _runnable(spec: FitSpec) -> Array:
    """The given start or, if the model cannot be run from there, some values from which it can."""
    coordinates, failure = Coordinates(spec.low, spec.high, spec.start), None
    for values in [spec.start, *coordinates.values(_spread_out(8, len(spec.names)))]:
        try:
            if np.isfinite(replayed_means(spec, values)).all():
                return values
        except SolverError as error:
            failure = failure or error
    raise failure or _no_run()


def _no_run() -> SolverError:
    hint = "Check that nothing in `model` divides by zero, and narrow the ranges in [fit.parameters]."
    return SolverError("the fit found no parameters at which every series' model is a finite number", hint)


def _from_starts(likelihood: Likelihood, given: list[Array]) -> list[Point]:
    optima: list[Point] = []
    for count, z in enumerate(_starts(likelihood, given), 1):
        progress.report(f"Fitting from start {count}")
        optima.append(descend(likelihood.point, z, 1e-3, most=60 + 5 * len(z)))
        least = min(point.cost for point in optima)
        if count > _AGREEING and sum(point.cost < least + SAME_COST for point in optima) >= _AGREEING:
            break
    if not np.isfinite(least):
        raise _no_run()
    # Among equals the earliest start wins, so what the data leave open stays near the user's own values.
    return sorted(optima, key=lambda point: max(point.cost, least + SAME_COST / 4))


def _starts(likelihood: Likelihood, given: list[Array]) -> Iterator[Array]:
    """The given values, then the most promising of many points all over the box."""
    yield from (likelihood.coordinates.position(values) for values in given)
    if size := len(given[0]):
        scattered = _spread_out(min(24 * size, 240), size)
        yield from scattered[np.argsort([likelihood.cost(z) for z in scattered])[: _MOST_STARTS - 1]]


def _spread_out(count: int, size: int) -> Array:
    """A Latin hypercube, the same every time."""
    ranks = np.random.default_rng(0).permuted(np.tile(np.arange(count), (size, 1)), axis=1)
    return (ranks.T + 0.5) / count
