"""Waves that grow back from less than one person, where a real epidemic would have died out (Mollison's atto-fox)."""

import numpy as np

from epiplan.model.evaluate import evaluate
from epiplan.model.graph import Array
from epiplan.records.warning import ResultWarning
from epiplan.verify.integrator import SMALLEST
from epiplan.verify.run import Run
from epiplan.words import amount, listing

_MOST_SHARES = 1000.001  # compartments that add up to no more than this hold shares or rates, not people
_ONE_OF_ALL = 1e-10  # as a share, fewer than one person of any population
_REGROWTH = 10.0  # people
_MOST_STATES, _MOST_EDGES, _LOOKS = 200, 200, 20


def fadeout(run: Run) -> list[ResultWarning]:
    """Looks for compartments that nothing feeds but themselves, and that fall below one person and come back."""
    model, clock = run.problem.model, run.problem.clock
    x = np.column_stack([run.states[:, :, 0], run.states[:, -1, -1]])
    whole = np.abs(x[:, 0]).sum()
    person = 1.0 if whole > _MOST_SHARES else _ONE_OF_ALL * whole
    size = np.abs(x)
    low = (size < person) & (np.maximum.accumulate(size, axis=1) >= person)
    regrows = low & (np.maximum.accumulate(size[:, ::-1], axis=1)[:, ::-1] >= _REGROWTH * person)
    visible = np.isin(model.owners, model.state_names)  # a delay or a lag holds no people
    for state in np.flatnonzero(regrows.any(axis=1) & visible)[:_LOOKS]:
        edge = int(np.where(regrows[state], size[state], np.inf).argmin())
        back = edge + int(np.argmax(size[state, edge:] >= person))
        closed = _self_fed(run, size[:, edge] < person, np.arange(edge, back)[-_MOST_EDGES:])
        if closed[state] and size[closed, edge].sum() < person:
            name, at, least = model.owners[state], float(run.edges[edge]), float(size[state, edge])
            message = (
                f"{name} falls to {amount(least, 2)} by {clock.when(round(at, 1))}, less than one person, and "
                "then grows "
                "back. A real epidemic would die out, so the later wave rests on that remnant. Add a small inflow of "
                "imported cases, or chance events."
            )
            return [ResultWarning(code="fadeout", message=message, compartment=name, at=at, worst=least)]
    return _lost(run, (size <= SMALLEST) & (np.maximum.accumulate(size, axis=1) > SMALLEST))


def _self_fed(run: Run, states: Array, edges: Array) -> Array:
    """The largest set among `states` that would stay empty at these edges if it were emptied. A delivery feeds one."""
    inputs = run.moments(run.edges[edges])
    while True:
        rates = evaluate(run.problem.model.rates, **{**inputs, "x": np.where(states[:, None], 0.0, inputs["x"])})
        if not (fed := states & (rates != 0).any(axis=1)).any():
            return states
        states = states & ~fed


def _lost(run: Run, gone: Array) -> list[ResultWarning]:
    """States that fell below what floating point holds, if they could have grown back later."""
    model, states = run.problem.model, np.flatnonzero(gone[:, -1])[:_MOST_STATES]
    if run.problem.clock.step or not states.size:
        return []
    first, seed = int(gone[states].argmax(axis=1).max()), 1e-100
    for edge in np.linspace(first, len(run.edges) - 1, _LOOKS).astype(int):
        inputs = run.moments(run.edges[edge, None])
        x = np.repeat(inputs["x"], len(states) + 1, axis=1)
        x[states] = seed * np.eye(len(states), len(states) + 1)
        rates = evaluate(model.rates, **{**inputs, "x": x})[states]
        if np.linalg.eigvals(np.nan_to_num((rates[:, :-1] - rates[:, -1:]) / seed)).real.max() > 1e-12:
            names = listing(list(dict.fromkeys(model.owners[state] for state in states)))
            message = (
                f"{names} fell below the smallest number that can be held, and could have grown again from "
                f"{run.problem.clock.when(float(run.edges[edge]))}. A later wave may be missing; add a small "
                "inflow of cases."
            )
            return [ResultWarning(code="unchecked", message=message)]
    return []
