"""Model predictive control: solve the scenario's problem over the horizon, and apply the first decision."""

from functools import partial

import numpy as np

from epiplan import progress
from epiplan.feedback.accrual import Accrual
from epiplan.feedback.choice import Choice, HorizonPlan, Planner
from epiplan.feedback.horizon import Horizon
from epiplan.feedback.margin import Margin
from epiplan.feedback.observer import StateEstimate
from epiplan.feedback.timeline import PredictionModel
from epiplan.model.clock import SAME_MOMENT
from epiplan.model.control import Control
from epiplan.model.graph import Array


class Predictive:
    def __init__(self, timeline: PredictionModel, margin: Margin) -> None:
        self._timeline, self._feedback, self._margin = timeline, timeline.feedback, margin
        horizon = self._horizon = Horizon(self._feedback)
        self._accrual = Accrual(timeline, horizon.totals)
        self._planner = _planner(timeline, horizon)
        ends = np.cumsum([limit.gap.size for limit in timeline.problem.limits])
        self._entries = {
            limit.name: slice(end - limit.gap.size, end)
            for limit, end in zip(timeline.problem.limits, ends, strict=True)
        }

    def step(self, estimate: StateEstimate) -> Choice:
        timeline, feedback, t = self._timeline, self._feedback, estimate.t
        effective = timeline.index(t + feedback.delay)
        first = effective if feedback.anticipate else estimate.index
        self._accrual.catch_up(estimate)
        # What is queued is as good as spent, whether or not the forecast waits for it.
        accrued = self._accrual.foreseen(estimate, effective)
        x = timeline.advance(estimate.x, estimate.p, estimate.index, first)
        before = timeline.row_before(effective)[: timeline.controls]
        situation, margins = self._horizon.at(t, x, estimate.p, accrued, before), self._margin.step(estimate)
        with progress.listening(None):  # the loop tells of decisions; a solver's steps within one are noise
            planned = self._planner.plan(t, situation, {name: margins[own] for name, own in self._entries.items()})
        for control, period in zip(timeline.problem.controls, situation.shape.controls, strict=True):
            if period and period[0] < SAME_MOMENT:
                values = _within_reach(control, planned.first[control.rows], before[control.rows])
                timeline.enact(control, t + feedback.delay, values)
        chosen = timeline.rows[effective, : timeline.controls].copy()
        return Choice(chosen, partial(self._rows, estimate.index, first, planned), planned.fallback, margins)

    def _rows(self, now: int, first: int, planned: HorizonPlan) -> Array:
        timeline = self._timeline
        origin = timeline.times[first]
        rows = timeline.rows[now : timeline.index(origin + self._feedback.horizon) + 1].copy()
        times = np.minimum(rows[first - now :, -2] - origin, self._feedback.horizon - 4 * SAME_MOMENT)
        rows[first - now :, : timeline.controls] = planned.schedule.at(times).T
        return rows


def _planner(timeline: PredictionModel, horizon: Horizon) -> Planner:
    if all(control.policy.decisions == "continuous" for control in timeline.feedback.steered):
        from epiplan.feedback.free_planner import FreePlanner

        return FreePlanner(timeline, horizon)
    from epiplan.feedback.level_planner import LevelPlanner

    return LevelPlanner(timeline, horizon)


def _within_reach(control: Control, values: Array, before: Array) -> Array:
    change = getattr(control.policy, "max_change", None)
    return (
        values
        if change is None
        else np.clip(np.clip(values, before - change, before + change), control.low, control.high)
    )
