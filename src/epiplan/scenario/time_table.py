"""[time]: the clock of a run."""

from dataclasses import replace

import numpy as np

from epiplan.model.clock import DAYS_IN, Clock
from epiplan.scenario.document import Entry
from epiplan.scenario.scope import Scope

MAX_STEPS = 5_000_000
MAX_VALUES = 200_000_000


def set_clock(root: Entry, scope: Scope, states: int) -> None:
    table = root["time"].only("length", "unit", "start", "step", "today")
    if not table:
        raise table.error("a scenario needs [time]", "Add [time] with a length, such as length = 100.")
    if table["start"] and not table["start"].date():
        raise table["start"].mismatch("a date such as 2020-03-23")
    step = scope.positive(table["step"]) if table["step"] else None
    scope.clock = Clock(0.0, table["unit"].one_of(DAYS_IN, "day"), table["start"].date(), step)
    length = scope.moment(table["length"])
    if length < 1e-6:
        raise table["length"].error(f"the length is {length:g}", "Give a positive length, such as 100.")
    today = scope.moment(table["today"], 0.0)
    if not 0 <= today < length:
        raise table["today"].error(
            f"today is at t = {today:g}, outside the run", f"Keep it from 0 to below {length:g}."
        )
    scope.clock = replace(scope.clock, length=length, today=today)

    untils = [entry["until"] for entry in root["limits"].entries() if entry.is_table and entry["until"]]
    end, longest = max(((scope.moment(entry), entry) for entry in [table["length"], *untils]), key=lambda pair: pair[0])
    steps = end / (step or 1.0)
    if steps > MAX_STEPS or steps * states > MAX_VALUES:
        message = f"the run has {np.ceil(steps):,.12g} steps of {states:,} state{'s' * (states > 1)}"
        hint = (
            f"At most {MAX_STEPS:,} steps, and {MAX_VALUES:,} values in all; shorten it, or use a longer step or unit."
        )
        raise longest.error(message, hint)
    feedback = root["feedback"]
    forecast = sum(abs(scope.number(feedback[key], 0.0)) for key in ("horizon", "delay"))
    scope.reach = end + length + forecast
