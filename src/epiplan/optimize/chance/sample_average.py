"""Many candidates tried on a few of the planner's draws, weighted to stand for all of them."""

from dataclasses import dataclass, replace

import numpy as np

from epiplan.model.graph import Array
from epiplan.model.problem import TOLERANCE
from epiplan.optimize.chance.training import TrainingSet, Trial
from epiplan.optimize.search import Loop, Scores, Space
from epiplan.simulation.ensemble import Outcomes


@dataclass(frozen=True)
class Standings:
    """How candidates fared, a row each. `strain` is the greatest of any limit's risk over what it may have."""

    genomes: Array
    keys: Array
    strain: Array

    @staticmethod
    def joined(forms: list["Standings"]) -> "Standings":
        return Standings(
            *(np.concatenate([getattr(form, name) for form in forms]) for name in ("genomes", "keys", "strain"))
        )

    def as_if_holding(self) -> Array:
        return np.column_stack([np.zeros((len(self.keys), 2)), self.keys[:, 2:]])


class SampleAverage:
    """A scorer for the discrete search. It keeps the form of every candidate that it has seen in `forms`.

    The draws are stratified by how badly they did in `guide`, most densely where the allowed risk runs out.
    """

    def __init__(self, training: TrainingSet, space: Space, guide: Trial, size: int) -> None:
        self._training, self._loop, self._calls = training, Loop(space, training.ensemble.simulator()), 0
        count = len(training.draws)
        self.complete = size >= count
        if self.complete or training.draws.chance or not len(guide.order):
            # With events, a draw that did badly once is not much likelier to do so again.
            columns = np.arange(min(size, count))
            self._weights = np.full(len(columns), count / len(columns))
        else:
            columns, self._weights = _stratified(guide, size)
        self._draws = training.draws.take(columns)
        self.forms: list[Standings] = []

    def __call__(self, genomes: Array) -> Scores:
        at_once = max(2 * self._training.ensemble.width // len(self._draws), 1)
        parts = [self._run(genomes[first : first + at_once]) for first in range(0, len(genomes), at_once)]
        cost, broken, edge, history = (np.concatenate(each) for each in zip(*parts, strict=True))
        spendable = np.maximum(self._training.spendable, 0)
        failing = broken > spendable + 1e-6
        overspent = np.where(failing, broken - spendable, 0.0).sum(axis=1) / len(self._training.draws)
        excess = np.where(failing, edge, 0.0).sum(axis=1)
        scores = Scores(cost, overspent, -edge.max(axis=1, initial=-np.inf), excess, history)
        scores = replace(scores, breach=excess, overrun=overspent) if self._training.listed else scores
        self.forms.append(Standings(genomes, scores.keys(), (broken / (spendable + 0.5)).max(axis=1, initial=0.0)))
        return scores

    def _run(self, genomes: Array) -> tuple[Array, Array, Array, Array]:
        """For each genome: its mean cost, each limit's weight of broken draws and excess at the edge, its history."""
        self._calls += 1
        simulator, rng = self._training.ensemble.simulator(), self._draws.generator(1_000_000 + self._calls)
        front = self._loop.run(genomes, self._draws.p, rng=rng)
        shape, weights = (len(genomes), len(self._draws)), self._weights
        excess, size, cost, extras = (
            np.broadcast_to(values, (len(values), len(front))).reshape(-1, *shape)
            for values in simulator.values(front.runs)
        )
        relative = Outcomes(excess, size, cost, extras).relative
        order = np.argsort(-relative, axis=2, kind="stable")
        given_up = np.cumsum(weights[order], axis=2) <= self._training.spendable[:, None, None] + 1e-6
        places = np.take_along_axis(order, np.minimum(given_up.sum(axis=2, keepdims=True), shape[1] - 1), axis=2)
        edge, shares = np.take_along_axis(relative, places, axis=2)[:, :, 0], weights / weights.sum()
        with np.errstate(all="ignore"):
            mean_cost = cost[0] @ shares
        return mean_cost, ((relative > TOLERANCE) @ weights).T, edge.T, shares @ front.history.reshape(*shape, -1)


def _stratified(guide: Trial, size: int) -> tuple[Array, Array]:
    """About `size` draws, and how many each stands for."""
    count, telling = guide.order.shape[1], guide.excess.max(axis=1) > guide.excess.min(axis=1)
    ranks = (np.argsort(guide.order, axis=1) + 0.5) / (np.maximum(guide.spendable, 0)[:, None] + 0.25)
    badness = ranks[telling].min(axis=0) if telling.any() else ranks[0]
    order, edge = np.argsort(badness, kind="stable"), min(int(np.count_nonzero(badness < 1)), count - 1)
    # Even steps in the log of the odds make strata that are narrow in the tail, and none too wide for the mean cost.
    odds = np.geomspace(max(edge / 6, 1) / count, 8.0, size - 2)
    starts = np.unique(np.concatenate([[0, edge], np.minimum(np.round(count * odds / (1 + odds)), count - 1)]))
    widths = np.diff(starts, append=count)
    places = np.where(starts == edge, starts, starts + widths // 2).astype(int)
    return order[places], widths
