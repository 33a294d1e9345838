"""Settles the draws that lie so near a limit that the error of fixed steps could put them on its wrong side."""

import numpy as np

from epiplan.errors import SolverError
from epiplan.model.draws import Draws
from epiplan.model.graph import Array
from epiplan.model.problem import TOLERANCE, Plan
from epiplan.model.schedule import Schedule
from epiplan.simulation.closed_loop import Course
from epiplan.simulation.ensemble import Ensemble, Outcomes
from epiplan.verify.dynamics import realised
from epiplan.verify.judge import judge

_PROBES = 200
_NEAREST, _AT_RANDOM = 6, 4
_AGREEMENT = 2e-3  # of a limit's size
_HALVINGS = 5
_MOST_REPLAYS, _MOST_LOST_REPLAYS = 20, 2  # the verifier is slow to give up on a run that blows up
# A method of order 1, as any is across a jump, is still off by as much as its last halving changed.
_SAFETY = 4.0


def spot_check(ensemble: Ensemble, course: Course, draws: Draws, outcomes: Outcomes) -> tuple[int, bool]:
    """Replays the draws nearest a bound, and a few at random. Returns how many, and whether the fixed steps agree."""
    distances = np.abs(outcomes.relative - TOLERANCE).min(axis=0, initial=np.inf)
    columns = np.union1d(np.argsort(distances, kind="stable")[:_NEAREST], np.arange(min(_AT_RANDOM, len(draws))))
    columns = columns[np.isfinite(outcomes.relative[:, columns]).all(axis=0)]
    before = outcomes.relative[:, columns]
    replay_draws(ensemble, course, draws, outcomes, columns)
    apart = (np.abs(outcomes.relative[:, columns] - before) > _AGREEMENT).any(axis=0)
    # Under a rule, the odd draw crosses a threshold a period sooner, however short the steps.
    return len(columns), int(apart.sum()) <= (not isinstance(course, Schedule))


def settle(ensemble: Ensemble, course: Course, draws: Draws, outcomes: Outcomes) -> None:
    """Corrects `outcomes` in place: doubtful draws run again in ever shorter steps, and the last few are replayed."""
    if ensemble.exact:
        return
    probes = _probes(outcomes)
    doubtful = np.arange(len(draws))
    doubtful = _near(outcomes, doubtful, _rerun(ensemble, course, draws, outcomes, probes, 1))
    for halvings in range(2, _HALVINGS + 1):
        if not doubtful.size:
            return
        doubtful = _near(outcomes, doubtful, _rerun(ensemble, course, draws, outcomes, doubtful, halvings))
        # Each halving doubles the cost, and the draws that still blow up are then taken to do so in truth.
        if halvings >= 3:
            doubtful = doubtful[np.isfinite(outcomes.relative[:, doubtful]).all(axis=0) | (doubtful.size <= _PROBES)]
    if isinstance(course, Schedule):
        finite = np.isfinite(outcomes.relative[:, doubtful]).all(axis=0)
        columns = np.append(doubtful[finite][:_MOST_REPLAYS], doubtful[~finite][:_MOST_LOST_REPLAYS])
        replay_draws(ensemble, course, draws, outcomes, columns)


def replay_draws(ensemble: Ensemble, course: Course, draws: Draws, outcomes: Outcomes, columns: Array) -> None:
    """Puts the verifier's own figures for some draws in `outcomes`."""
    for column in columns:
        try:
            p = draws.p[:, column]
            verdict = judge(ensemble.problem, Plan(realised(ensemble.problem, course, p)), p)
        except SolverError:
            outcomes.excess[:, column] = np.nan
            continue
        outcomes.excess[:, column] = [value for each in verdict.checks for value in each.excess]
        outcomes.size[:, column] = [value for each in verdict.checks for value in each.size]
        outcomes.cost[column] = verdict.cost


def _probes(outcomes: Outcomes) -> Array:
    """The first draws, which are a random sample, and those nearest each limit."""
    distances = np.abs(outcomes.relative - TOLERANCE)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, : max(2, _PROBES // max(len(distances), 1))]
    return np.union1d(nearest, np.arange(min(_PROBES, len(outcomes.cost)))).astype(np.intp)


def _rerun(
    ensemble: Ensemble, course: Course, draws: Draws, outcomes: Outcomes, columns: Array, halvings: int
) -> Array:
    """Updates `columns` from shorter steps, and returns the error to fear in each limit."""
    before, finer = outcomes.relative[:, columns], ensemble.run(course, draws.take(columns), halvings)
    for name in ("excess", "size", "cost", "extras"):
        getattr(outcomes, name)[..., columns] = getattr(finer, name)
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(np.abs(finer.relative - before), nan=0.0, posinf=0.0)
    # Under a rule, the odd draw crosses a threshold a period sooner and changes by a leap, however short the steps.
    return _SAFETY * np.quantile(changes, 1.0 if isinstance(course, Schedule) else 0.95, axis=1, keepdims=True)


def _near(outcomes: Outcomes, columns: Array, error: Array) -> Array:
    relative = outcomes.relative[:, columns]
    near = (np.abs(relative - TOLERANCE) < error) | ~np.isfinite(relative)
    return columns[near.any(axis=0)]
