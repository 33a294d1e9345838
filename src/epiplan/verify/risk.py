"""Judges a course of action on draws that no planner has seen."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epiplan import progress
from epiplan.model.draws import Uncertainty
from epiplan.model.graph import Array
from epiplan.model.problem import Problem
from epiplan.model.schedule import Schedule
from epiplan.records.outcome import Figures
from epiplan.records.record import Json, plain
from epiplan.records.risk import Band
from epiplan.records.warning import ResultWarning
from epiplan.simulation.closed_loop import Course
from epiplan.simulation.ensemble import Ensemble, Outcomes
from epiplan.verify.risk_bands import PERCENTILES, Bands, percentiles
from epiplan.verify.risk_bounds import upper_bound
from epiplan.verify.risk_drivers import Drivers
from epiplan.verify.risk_edges import replay_draws, settle, spot_check

_MOST_REFINEMENTS = 3
_REPLAYED_FUTURES = 50  # a list this short is replayed by the verifier, future by future


def allowed_risks(problem: Problem, uncertainty: Uncertainty) -> Array:
    """For each entry of each limit."""
    return np.array([uncertainty.allowed(limit) for limit in problem.limits for _ in limit.names])


@dataclass(frozen=True, eq=False)
class Assessment:
    """How one course fared in the checking draws. Arrays have an entry for each entry of each limit."""

    problem: Problem
    uncertainty: Uncertainty
    outcomes: Outcomes

    @cached_property
    def risk(self) -> Array:
        return self.outcomes.broken.mean(axis=1)

    @cached_property
    def bound(self) -> Array:
        broken = self.outcomes.broken
        return self.risk if self.uncertainty.listed else upper_bound(broken.sum(axis=1), broken.shape[1])

    @cached_property
    def holds(self) -> Array:
        # Among random draws, only a limit that reads nothing of the epidemic can be given a risk of 0.
        allowed = allowed_risks(self.problem, self.uncertainty)
        return np.where(allowed > 0, self.bound <= allowed, self.risk == 0)

    @property
    def objective(self) -> float | None:
        return _mean(self.outcomes.cost) * self.problem.sense if self.problem.objective else None

    @property
    def figures(self) -> Figures:
        """Each figure's mean."""
        names = [entry for name, figure in self.problem.figures.items() for entry in figure.names(name)]
        return {name: plain(_mean(row)) for name, row in zip(names, self.outcomes.extras, strict=True)}

    @property
    def figure_spreads(self) -> dict[str, dict[str, float]]:
        return _spreads(list(self.figures), self.outcomes.extras)

    def differences(self, other: "Assessment") -> dict[str, dict[str, float]]:
        """The spread of each figure less that of `other`, future by future."""
        with np.errstate(invalid="ignore"):
            return _spreads(list(self.figures), self.outcomes.extras - other.outcomes.extras)

    def limits(self) -> dict[str, Json]:
        names = [name for limit in self.problem.limits for name in limit.names]
        columns = (self.holds, self.risk, self.bound, allowed_risks(self.problem, self.uncertainty))
        rows = zip(names, *(column.tolist() for column in columns), strict=True)
        keys = ("holds", "risk", "risk_bound", "risk_allowed")
        return {name: dict(zip(keys, values, strict=True)) for name, *values in rows}


_RESTING_BAND_DRAWS = 1000


class Examiner:
    """Holds the checking draws. `problem` has the uncertain parameters open."""

    def __init__(self, problem: Problem, uncertainty: Uncertainty) -> None:
        self._problem, self._uncertainty, self._draws = problem, uncertainty, uncertainty.checking()
        self._ensemble = Ensemble(problem, self._draws, [figure.node for figure in problem.figures.values()])
        self.replayed, self._agreed = 0, True

    def at_rest(self, shown: Schedule) -> tuple[Assessment, dict[str, Band]]:
        """The assessment with the controls at rest, and the bands of its limits."""
        bands = Bands(self._problem, shown, min(len(self._draws), _RESTING_BAND_DRAWS))
        assessment = self.assess(self._problem.rest, bands, replayed=False)
        return assessment, bands.keys(reacting=False)["limit_bands"]

    def assess(self, course: Course, bands: Bands | None = None, replayed: bool = True) -> Assessment:
        """Runs every checking draw in fixed steps, and refines those until the verifier's replays agree with them."""
        progress.report(f"Checking in {len(self._draws):,} futures")
        ensemble, draws = self._ensemble, self._draws
        for _ in range(_MOST_REFINEMENTS):
            outcomes = ensemble.run(course, draws, 0, *((bands.recorder, bands.draws) if bands else ()))
            if self._uncertainty.listed and len(draws) <= _REPLAYED_FUTURES:
                replay_draws(ensemble, course, draws, outcomes, np.arange(len(draws)))
                self.replayed, self._agreed = len(draws), True
                break
            settle(ensemble, course, draws, outcomes)
            if (
                not bands or not replayed or draws.chance
            ):  # only the course that is reported; chance events cannot be replayed
                break
            self.replayed, self._agreed = spot_check(ensemble, course, draws, outcomes)
            if self._agreed or ensemble.exact:
                break
            ensemble.refine()
        return Assessment(self._problem, self._uncertainty, outcomes)

    def report(self, course: Course, shown: Schedule) -> tuple[Assessment, Json]:
        """The assessment, and its keys for a result whose series follow the schedule `shown`."""
        uncertainty, bands = self._uncertainty, Bands(self._problem, shown, len(self._draws))
        assessment = self.assess(course, bands)
        names, values = uncertainty.summarized(self._draws.p)
        limits, drivers = assessment.limits(), Drivers(names, values)
        for entry, relative in zip(limits.values(), assessment.outcomes.relative, strict=True):
            entry["drivers"] = drivers.ranking(relative)
        summary = {
            "kind": "futures" if uncertainty.listed else "draws",
            "draws": len(self._draws),
            "band_draws": bands.draws,
            "replayed": self.replayed,
            "events": uncertainty.events,
            "parameters": _spreads(names, values),
            **self._spreads(assessment.outcomes),
        }
        keys = {
            "objective": assessment.objective,
            "limits": limits,
            **bands.keys(reacting=not isinstance(course, Schedule)),
            "uncertainty": summary,
        }
        return assessment, {**keys, "seed": uncertainty.seed, "warnings": self._warnings(assessment.outcomes)}

    def _spreads(self, outcomes: Outcomes) -> Json:
        problem = self._problem
        figures = [entry for name, figure in problem.figures.items() for entry in figure.names(name)]
        objective = _spreads(["objective"], outcomes.cost[None] * problem.sense) if problem.objective else {}
        return {"objective": objective.get("objective"), "figures": _spreads(figures, outcomes.extras)}

    def _warnings(self, outcomes: Outcomes) -> list[ResultWarning]:
        warnings = [ResultWarning.from_dict(each) for each in self._uncertainty.warnings]
        lost = np.count_nonzero(~np.isfinite(outcomes.relative).all(axis=0) | ~np.isfinite(outcomes.cost))
        if lost:
            message = (
                f"In {lost:,} of {len(self._draws):,} draws a limit or the objective is not a finite number. They "
                "count as breaking that limit, and leave the objective without a mean. Check [uncertainty]."
            )
            warnings.append(ResultWarning(code="range", message=message))
        if not self._agreed:
            message = (
                "In some draws the replay and the fixed steps disagree, even with shorter steps, so the risks may be "
                "off. Look for rates that jump or are very fast."
            )
            warnings.append(ResultWarning(code="unchecked", message=message))
        if name := self._ensemble.crowded:
            message = (
                f"In some steps the flows out of {name} ask for more people than it has. All of them leave, so the "
                "mean run falls short of the flows. Set a shorter `step`, or make each flow proportional to its source."
            )
            warnings.append(ResultWarning(code="negative", message=message, compartment=name))
        return warnings


def _spreads(names: list[str], values: Array) -> dict[str, dict[str, float]]:
    return {
        name: {"mean": _mean(row), **dict(zip(PERCENTILES, points, strict=True))}
        for name, row, points in zip(names, values, percentiles(values).tolist(), strict=True)
    }


def _mean(values: Array) -> float:
    """Exact where all are equal, as a schedule's own cost is."""
    with np.errstate(all="ignore"):
        return float(values[0] + (values - values[0]).mean())
