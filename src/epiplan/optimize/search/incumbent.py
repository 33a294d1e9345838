"""The best candidate so far. Whether one on the edge of a limit holds is for the verifier to say."""

import numpy as np

from epiplan import progress
from epiplan.errors import SolverError
from epiplan.model.graph import Array
from epiplan.model.problem import TOLERANCE
from epiplan.optimize.search.found import Found
from epiplan.optimize.search.loop import Front
from epiplan.optimize.search.options import OPTIONS
from epiplan.optimize.search.realisation import enact
from epiplan.optimize.search.scores import KEYS, best
from epiplan.optimize.search.scoring import Scoring, scores
from epiplan.optimize.search.space import Space
from epiplan.verify.judge import Verdict, judge


class Incumbent:
    """`key` is the incumbent's row of `Scores.keys`. `runners` are the best seen, as seeds for another search."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self.forget()
        self.skipped = False  # whether a candidate on the edge was passed over without a verdict
        self.none_holds = False  # whether that has been proven
        self._latest: tuple[bytes, Verdict] | None = None
        self._breaches: dict[bytes, float] = {}

    def forget(self) -> None:
        self.genome: Array | None = None
        self.key = np.full(KEYS, 1e301)
        self.runners = Found(np.empty((0, len(self._space.genes))), np.empty((0, KEYS)))

    @property
    def holds(self) -> bool:
        return bool(self.key[0] == 0)

    def offer(self, scoring: Scoring, genomes: Array, front: Front, verdicts: int) -> None:
        """Takes the best of some finished runs, if it beats the incumbent. Asks for at most so many verdicts."""
        cost, relative, overrun = scoring.outcome(front)
        hopeful = scores(front, cost, relative, overrun, TOLERANCE + scoring.doubt).keys()
        on_edge = (hopeful[:, 0] == 0) & (relative > TOLERANCE - scoring.doubt).any(axis=0)
        keys = np.vstack([self.key, hopeful])
        while (row := best(keys) - 1) >= 0 and on_edge[row]:
            if verdicts <= 0 or (self.holds and progress.seconds_left() <= 0):
                keys[1:][on_edge, 0], self.skipped = scoring.doubt.max() + TOLERANCE, True
                on_edge[:] = False
                continue
            verdicts -= genomes[row].tobytes() not in self._breaches
            keys[row + 1, 0], on_edge[row] = self._breach(genomes[row]), False
        if row >= 0:
            self.genome, self.key = genomes[row], keys[row + 1]
        self.runners = self.runners.joined(genomes, keys[1:], OPTIONS.kept)

    def rate(self, scoring: Scoring, genomes: Array) -> None:
        """Runs some genomes, and offers them."""
        self.offer(scoring, genomes, scoring.loop.run(genomes), verdicts=8)

    def swap(self, genome: Array) -> None:
        """Takes a genome that is as good as the incumbent in its place, unless the verifier disagrees."""
        if not np.array_equal(genome, np.asarray(self.genome)) and (self._breach(genome) == 0) == self.holds:
            self.genome = genome

    def verdict(self, genome: Array | None = None) -> Verdict:
        genome = self.genome if genome is None else genome
        assert genome is not None
        if not self._latest or self._latest[0] != genome.tobytes():
            self._latest = genome.tobytes(), judge(self._space.problem, enact(self._space, genome))
        return self._latest[1]

    def _breach(self, genome: Array) -> float:
        if genome.tobytes() not in self._breaches:
            try:
                self._breaches[genome.tobytes()] = self.verdict(genome).breach
            except SolverError:
                self._breaches[genome.tobytes()] = 1e300
        return self._breaches[genome.tobytes()]
