"""Any value in each period."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from epiplan.model.control import Control
from epiplan.model.graph import Array
from epiplan.policies.kind import ControlEntry, PolicyKind
from epiplan.schema import VALUES, key


@dataclass(frozen=True, eq=False)
class Free:
    """`max_change` bounds each move, for each group."""

    max_change: Array | None = None
    name: str = "free"
    decisions: Literal["continuous"] = "continuous"


def _read(table: ControlEntry, control: Control) -> Free:
    setting = table["max_change"]
    if not setting:
        return Free()
    change = setting.values()
    if change.min() <= 0:
        raise setting.error("max_change must be above 0", 'To allow no change, use policy = "fixed".')
    before = control.rest.before(control.start)[:, 0]
    for row in np.flatnonzero(np.abs(before - np.clip(before, control.low, control.high)) > change * (1 + 1e-9))[:1]:
        message = f"{control.names[row]} rests at {before[row]:g}, and one move cannot bring it within its range"
        raise setting.error(message, "Raise max_change, or widen `min` and `max`.")
    return Free(change)


KIND = PolicyKind(
    "Any level",
    {"max_change": key(VALUES, "free: the greatest move.")},
    _read,
    {"max_change": ("Largest change", "any")},
)
