"""Looser limits that would be enough, in words and as overrides. Figures are rounded outward, with a margin."""

import math
from collections.abc import Sequence

import numpy as np

from epiplan.model.graph import Array
from epiplan.model.problem import Limit
from epiplan.records.reasons import Remedy
from epiplan.words import amount, listing, sides

MARGIN = 2e-3  # of a limit's size: room for a search to find the plan again
TIMED_OUT = (
    "Time ran out before a plan was found that keeps {}, so it is not known whether one exists. Allow more time."
)


def outward(value: float, sign: float, digits: int = 4) -> float:
    """Rounded up (`sign` 1) or down (-1) to so many digits."""
    if not value:
        return 0.0
    unit = 10 ** (math.floor(math.log10(abs(value))) - digits + 1)
    return float(f"{sign * math.ceil(sign * value / unit - 1e-9) * unit:.{digits}g}")


def loosened(limit: Limit, excess: Array, size: Array) -> Remedy:
    """The limit moved by the greatest of its groups' `excess`, and a margin."""
    shift, operator = max(float(np.max(excess + MARGIN * size)), 0.0), "<=" if limit.sign > 0 else ">="
    left, right = sides(limit.rule)
    verb, key = "raise" if limit.sign > 0 else "lower", f"limits.{limit.name}.rule"
    for side, sign in ((limit.right, limit.sign), (limit.left, -limit.sign)):
        if side.op == "constant" and not np.ptp(side.data):
            old, on_right = float(side.data[0]), side is limit.right
            new = outward(old + sign * shift, sign)
            words = (
                f"{verb if on_right else 'move'} the bound of {limit.name} from {amount(old, 6)} to {amount(new, 6)}"
            )
            rule = f"{left} {operator} {new:.10g}" if on_right else f"{new:.10g} {operator} {right}"
            return Remedy(text=words, set={key: rule})
    shift = outward(shift, 1, 3)
    words = f"{verb} the right side of {limit.name} by {amount(shift, 6)} throughout"
    return Remedy(text=words, set={key: f"{left} {operator} {right} {'+' if limit.sign > 0 else '-'} {shift:.10g}"})


def together(remedies: Sequence[Remedy]) -> Remedy:
    """All of several changes."""
    changes = {key: value for each in remedies for key, value in each.set.items()}
    return Remedy(text=listing([each.text for each in remedies], len(remedies)), set=changes)


def enough(remedies: Sequence[Remedy]) -> str:
    return f"It would be enough to {'; or to '.join(each.text for each in remedies)}." if remedies else ""
