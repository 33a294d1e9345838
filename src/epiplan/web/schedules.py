"""Plans that the planner did not just make, in the shape that `simulate` takes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epiplan.errors import InputError, Place
from epiplan.model.clock import SAME_MOMENT
from epiplan.model.control import Control
from epiplan.model.problem import Problem
from epiplan.model.schedule import Schedule
from epiplan.verify.report import segments


def drawn(problem: Problem, periods: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Each period sets a control, or one of its groups, over the periods before it. Elsewhere it is at rest."""
    # Rest is left as gaps, not copied in: a fit may yet change the strength of past measures.
    courses = dict.fromkeys(problem.control_names, Schedule.constant(np.nan))
    controls = {name: control for control in problem.controls for name in (control.name, *control.names)}
    for number, period in enumerate(periods, 1):
        name, place = period["control"], Place(key=f"period {number}")
        if name not in controls:
            raise InputError(f"there is no control '{name}'", "Remove the period.", place)
        start, end, value = _checked(problem, period, place)
        for entry in [name] if name in courses else controls[name].names:
            _check_level(controls[name], entry, value, place)
            courses[entry] = courses[entry].overlaid(Schedule.constant(value), start, end).merged()
    whole = segments(problem, Schedule.stack(list(courses.values())))
    return {"controls": {name: [each for each in own if np.isfinite(each["value"])] for name, own in whole.items()}}


def _checked(problem: Problem, period: Mapping[str, Any], place: Place) -> tuple[float, float, float]:
    clock, (start, end, value) = problem.clock, (period.get(key) for key in ("from", "until", "value"))
    if not (isinstance(start, int | float) and isinstance(end, int | float) and isinstance(value, int | float)):
        raise InputError("a moment or the level is missing", "Fill in all three, or remove the period.", place)
    if end < start + SAME_MOMENT:
        raise InputError("it does not end after it starts", "Move one of its ends.", place)
    if start < clock.today - SAME_MOMENT or start > clock.length - SAME_MOMENT:
        hint = f"Measures can be drawn from {clock.period(clock.today, clock.length)}."
        raise InputError(f"it starts on {clock.when(start)}", hint, place)
    return start, min(end, clock.length), value


def _check_level(control: Control, entry: str, value: float, place: Place) -> None:
    low, high = (ends[control.names.index(entry)] for ends in (control.low, control.high))
    if not low - 1e-9 <= value <= high + 1e-9:
        hint = f"Its range is {low:g} to {high:g}; change the level, or the control's `max`."
        raise InputError(f"{entry} is {value:g}", hint, place)


def carried_over(problem: Problem, earlier: Mapping[str, Any]) -> dict[str, Any]:
    """An earlier result's decisions, brought within what the controls may now do."""
    courses = {}
    for control in problem.controls:
        for name, low, high in zip(control.names, control.low, control.high, strict=True):
            courses[name] = [
                {**each, "from": max(each["from"], control.start), "value": float(np.clip(each["value"], low, high))}
                for each in earlier["controls"].get(name, [])
                if each["until"] > control.start + SAME_MOMENT and control.policy.decisions != "none"
            ]
    return {"controls": courses}
