"""The `decisions` of a result: a list for each thing that was known or chosen, with an entry for each decision."""

import math

import numpy as np

from epiplan.feedback.steering import Steering, Step
from epiplan.records.loop import DecisionLog, Prediction
from epiplan.records.warning import ResultWarning

_MOST_FORECASTS = 200
_FORECAST_POINTS = 61
_FORECAST_VALUES = 500_000

_FALLBACKS = {
    "max": "no value kept the limits in the forecast, so the controller took the strongest it could",
    "least-breach": "no plan kept the limits in the forecast, so the controller took the one that breaks them least",
    "unsolved": "the solver failed, so the controller took the best of its last plan and some constant ones",
}


class DecisionRecorder:
    def __init__(self, steering: Steering) -> None:
        self._steering, self._feedback = steering, steering.feedback
        problem, self._times = self._feedback.problem, self._feedback.moments
        self._names = {
            "reports": [name for report in self._feedback.reports for name in report.names],
            "states": problem.model.state_names,
            "parameters": list(self._feedback.estimated),
            "controls": problem.control_names,
            "margins": [name for limit in problem.limits for name in limit.names],
        }
        self._columns = {key: np.zeros((len(self._times), len(names))) for key, names in self._names.items()}
        self._fallbacks: list[str | None] = []
        self._forecasts: list[Prediction] = []
        values = _FORECAST_POINTS * sum(len(self._names[key]) for key in ("states", "controls", "margins"))
        self._spacing = math.ceil(len(self._times) / min(_MOST_FORECASTS, max(_FORECAST_VALUES // values, 5)))

    def add(self, step: Step) -> None:
        columns, row = self._columns, len(self._fallbacks)
        columns["reports"][row], columns["states"][row] = step.reports, self._steering.compartments(step)
        columns["parameters"][row] = step.estimate.p[: len(self._feedback.estimated)]
        columns["controls"][row] = step.choice.values
        if step.choice.margins is not None:
            columns["margins"][row] = step.choice.margins
        self._fallbacks.append(step.choice.fallback)
        if row % self._spacing == 0:
            self._forecasts.append(self._steering.forecast(step, _FORECAST_POINTS))

    def decisions(self) -> DecisionLog:
        feedback, clock = self._feedback, self._feedback.problem.clock
        dates = [clock.date(t).isoformat() for t in self._times.tolist()] if clock.start else None
        return DecisionLog(
            controller=feedback.controller,
            horizon=feedback.horizon,
            delay=feedback.delay,
            anticipate=feedback.anticipate,
            lags={name: report.lag for report in feedback.reports for name in report.names},
            t=self._times,
            date=dates,
            **{key: dict(zip(names, self._columns[key].T, strict=True)) for key, names in self._names.items()},
            fallback=self._fallbacks,
            forecasts=self._forecasts,
        )

    def warnings(self) -> list[ResultWarning]:
        warnings, clock = [], self._feedback.problem.clock
        for fallback, words in _FALLBACKS.items():
            if count := self._fallbacks.count(fallback):
                at = float(self._times[self._fallbacks.index(fallback)])
                message = f"In {count:,} of {len(self._times):,} decisions, first on {clock.when(at)}, {words}."
                warnings.append(ResultWarning(code="fallback", message=message, fallback=fallback, count=count, at=at))
        return warnings
