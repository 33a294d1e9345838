"""Removes what an interior-point method leaves behind: traces of measures that do nothing, and ripples."""

import numpy as np

from epiplan.model.graph import Array
from epiplan.optimize.nlp.formulation import Formulation
from epiplan.optimize.nlp.rollout import Rollout
from epiplan.optimize.nlp.stage import Setting

_TRACE, _RIPPLE = 0.1, 2e-7  # of a control's range
_MOST_TRIED = 6


def snapped(form: Formulation, decisions: Array, setting: Setting) -> Array:
    grid = form.grid
    decisions = grid.tidy(decisions)
    faint = (decisions != grid.rest) & (np.abs(decisions - grid.rest) < _TRACE)
    stretch = np.cumsum(~faint | (grid.previous < 0))
    lengths = np.bincount(stretch, faint)
    longest = [each for each in np.argsort(-lengths)[:_MOST_TRIED] if lengths[each]]
    before = form.runner(decisions, setting) if longest else None
    for each in longest:
        rested = grid.tidy(np.where(faint & (stretch == each), grid.rest, decisions))
        if before and _no_worse(form, form.runner(rested, setting), before):
            decisions = rested
    level = np.flatnonzero((np.abs(grid.jumps(decisions)) < _RIPPLE) & (grid.previous >= 0))
    first = np.arange(grid.count)
    first[level] = 0
    merged = decisions[np.maximum.accumulate(first)]
    return grid.tidy(np.where(np.abs(merged - decisions) < 2 * _RIPPLE, merged, decisions))


def _no_worse(form: Formulation, new: Rollout, old: Rollout) -> bool:
    paths, scales = form.terms.limit_paths, form.scales.limits
    now, before = (np.append(each.paths[:paths], each.gaps) for each in (new, old))
    return new.cost <= old.cost + 1e-9 * abs(old.cost) and bool((now <= np.maximum(before, 0) + 1e-9 * scales).all())
