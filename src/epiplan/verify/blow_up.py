"""The error for a run that cannot be followed."""

import numpy as np

from epiplan.errors import SolverError
from epiplan.model.evaluate import evaluate
from epiplan.model.graph import Array
from epiplan.model.problem import Problem

EXPLODED = 1e150
_REMEDY = "Check the signs and sizes of its flows, and that nothing divides by zero or takes the log of it."


class BlowUp:
    """Words the error. It keeps no hold on the model, by which integrators are weakly cached."""

    def __init__(self, problem: Problem) -> None:
        self._clock, self._names, self._rates = problem.clock, problem.model.owners, problem.model.rates
        self._ends = np.cumsum([len(problem.rest.values), len(problem.model.nominal), len(problem.model.held.values)])

    def error(self, earlier: Array, state: Array, given: Array) -> SolverError:
        """Names the state that changes fastest for its `earlier` size. `given` stacks u, p, w, t and the step."""
        u, p, w, t = np.split(given[:-1, None], self._ends)
        speeds = np.abs(evaluate(self._rates, x=state[:, None], u=u, p=p, w=w, t=t)[:, 0])
        sizes = np.abs(earlier) + 1e-9 * np.abs(earlier).max() + 1e-300
        with np.errstate(all="ignore"):
            worst = int(np.argmax(np.where(np.isfinite(speeds), speeds / sizes, np.inf)))
        when = self._clock.when(given[-2]) + (f" (t = {given[-2]:.6g})" if self._clock.start else "")
        what = "it cannot be followed" if np.isfinite(speeds[worst]) else "its rate of change is not a finite number"
        name = self._names[worst]
        return SolverError(f"the model blows up at {when}: {name} reaches {state[worst]:.4g}, and {what}", _REMEDY)
