"""What would be enough, when a plan fails its check under uncertainty."""

import math
from typing import Any

import numpy as np

from epiplan.model.problem import Limit
from epiplan.verify.risk import Assessment
from epiplan.verify.risk_bounds import most_broken
from epiplan.words import amount

_MOST_NAMED = 4


def diagnosis(assessment: Assessment, expected_to_hold: bool) -> dict[str, Any]:
    """`expected_to_hold` says that the plan did hold in the planner's own draws."""
    entries = [(name, limit) for limit in assessment.problem.limits for name in limit.names]
    failing = sorted(np.flatnonzero(~assessment.holds).tolist(), key=lambda row: -assessment.risk[row])
    opening = "No plan was found that holds in the listed futures."
    if expected_to_hold:
        opening = (
            "The plan held in the planner's draws, but by chance not in the fresh ones; more draws make that rarer."
        )
    elif not assessment.uncertainty.listed:
        opening = "No plan was found within the accepted risk; this is the one with the least."
    sentences = [_shortfall(assessment, row, *entries[row]) for row in failing[:_MOST_NAMED]]
    if len(failing) > _MOST_NAMED:
        sentences.append(f"{len(failing) - _MOST_NAMED} more limits do not hold.")
    return {"limits": [entries[row][0] for row in sorted(failing)], "message": " ".join([opening, *sentences])}


def _shortfall(assessment: Assessment, row: int, name: str, limit: Limit) -> str:
    outcomes, uncertainty = assessment.outcomes, assessment.uncertainty
    excess = np.sort(np.where(np.isfinite(outcomes.relative[row]), outcomes.excess[row], np.inf))[::-1]
    allowed, count, broken = uncertainty.allowed(limit), len(excess), int(outcomes.broken[row].sum())
    remedies = []
    if uncertainty.listed:
        found, given_up = f"{name} breaks in {broken:,} of {count:,} futures", math.floor(allowed * count + 1e-9)
    else:
        found, given_up = f"{name} breaks in {100 * broken / count:.3g}% of draws", max(most_broken(allowed, count), 0)
        if (enough := _rounded_up(float(assessment.bound[row]), 2)) < 1:
            remedies.append(f"a risk of {enough:g}")
    if math.isfinite(excess[given_up]):
        way = "higher" if limit.sign > 0 else "lower"
        remedies.insert(0, f"a right side {amount(_rounded_up(float(excess[given_up]), 3))} {way}")
    return f"{found}; this plan would hold with {', or with '.join(remedies)}." if remedies else f"{found}."


def _rounded_up(value: float, digits: int) -> float:
    unit = 10.0 ** (math.floor(math.log10(max(value, 1e-300))) + 1 - digits)
    return math.ceil(value / unit) * unit
