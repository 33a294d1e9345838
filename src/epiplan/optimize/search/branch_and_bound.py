"""Branch and bound through time. Candidates share a run until they act differently, and hopeless runs are dropped."""

import math
from dataclasses import dataclass, replace

import numpy as np

from epiplan import progress
from epiplan.model import graph
from epiplan.optimize.search.bounds import CostSoFar
from epiplan.optimize.search.incumbent import Incumbent
from epiplan.optimize.search.loop import Front
from epiplan.optimize.search.options import OPTIONS
from epiplan.optimize.search.pruning import Pruner
from epiplan.optimize.search.roots import roots
from epiplan.optimize.search.scoring import Scoring
from epiplan.optimize.search.space import first_of_each
from epiplan.optimize.search.thinning import Thinner
from epiplan.policies.discrete import BranchingLaw

_MOST_WAITING_BYTES = 400e6


@dataclass
class Pass:
    """How one pass through the tree went. `left_out` is the logarithm of how many times too many runs there were."""

    complete: bool = True
    left_out: float = 0.0
    seconds: float = 0.0


class Tree:
    """With `insist`, only candidates that hold are of interest; without, those that break the limits least."""

    def __init__(self, scoring: Scoring, incumbent: Incumbent, insist: bool) -> None:
        self._scoring, self._loop, self._incumbent, self._insist = scoring, scoring.loop, incumbent, insist
        self._laws = [law for law in scoring.space.laws if isinstance(law, BranchingLaw)]
        problem, simulator = scoring.space.problem, scoring.simulator
        self._pruner, self._cost_so_far, self._thinner = (
            Pruner(scoring, incumbent, insist),
            CostSoFar(simulator),
            Thinner(),
        )
        budgets = graph.totals_in([limit.excess for limit in problem.limits])
        self._budgets = [simulator.totals.index(total) for total in budgets if total.data.kind not in ("peak", "final")]
        # If the next switch has a price of its own, the value in force is part of the state.
        self._varies = any(total.data.kind == "variation" for total in simulator.totals)

    def beam(self, width: int, reach: float = 1.0, whole: int = 0) -> Pass:
        """One sweep that keeps about `width` runs, or up to `whole` for as long as that is all of them.

        Continuous levels are tried within a share `reach` of their range from the incumbent's.
        """
        start = self._roots(width // 1000 + 5, max(width // 4, 1), reach)
        return self._explore(start, width, None, max(whole, width))

    def nearby(self, width: int, rng: np.random.Generator) -> bool:
        """One sweep of the candidates near the best so far. Says whether the laws have such a sweep."""
        runners = self._incumbent.runners
        kinds = runners.genomes[first_of_each(runners.keys[:, :3])]
        genomes = kinds[(len(kinds) ** rng.random(width // 300 + 1) ** 2).astype(int) - 1]
        parts = zip(self._laws, self._scoring.space.parts(genomes), strict=True)
        drafts = tuple(own for law, part in parts if (own := law.neighbourhood(rng, part)) is not None)
        if len(drafts) == len(self._laws):
            self._explore((self._loop.start(drafts), False), width, None, width)
        return len(drafts) == len(self._laws)

    def exhaust(self, width: int, seconds: float) -> Pass:
        """Every candidate, `width` runs at a time, unless that takes more work than `seconds`."""
        return self._explore(self._roots(5, 5 * width, 1.0), width, seconds, width)

    def _roots(self, points: int, most: int, reach: float) -> tuple[Front, bool]:
        drafts, complete = roots(self._scoring.space, points, most, self._incumbent.genome, reach)
        return self._loop.start(drafts), complete

    def _explore(self, start: tuple[Front, bool], width: int, seconds: float | None, whole: int) -> Pass:
        """Too many runs are thinned, or with `seconds` set aside for later."""
        loop, effort, outcome = self._loop, self._scoring.effort, Pass(complete=start[1])
        waiting, self._incumbent.skipped = [(start[0], 0, 0)], False
        while waiting:
            front, moment, turn = waiting.pop()
            while len(front):
                stored = sum(len(each[0]) for each in waiting) * effort.bytes_each
                if (
                    progress.seconds_left() <= 0
                    or stored > _MOST_WAITING_BYTES
                    or outcome.seconds > (seconds or np.inf)
                ):
                    return replace(outcome, complete=False)
                if seconds and len(front) > width:
                    waiting.append((front.take(np.arange(len(front) // 2, len(front))), moment, turn))
                    front = front.take(np.arange(len(front) // 2))
                elif len(front) > max(width * (6 if turn else 1), whole * outcome.complete):
                    outcome.complete, before = False, len(front)
                    front = self._thinned(front, moment, turn, width * 2 // 3)
                    outcome.left_out += math.log(before / len(front))
                elif turn < len(loop.turns[moment]):
                    front, turn = self._branched(front, *loop.turns[moment][turn]), turn + 1
                elif moment + 1 < len(loop.moments):
                    outcome.seconds += effort.seconds(len(front)) / len(loop.moments)
                    front, moment, turn = self._pruned(loop.advance(front, moment), moment), moment + 1, 0
                else:
                    parts = [law.finish(drafts) for law, drafts in zip(self._laws, front.genomes, strict=True)]
                    verdicts = 3 if self._scoring.space.tunable or not outcome.complete else OPTIONS.verdicts
                    self._incumbent.offer(self._scoring, np.hstack(parts), front, verdicts)
                    break
        return replace(outcome, complete=outcome.complete and not self._incumbent.skipped)

    def _branched(self, front: Front, position: int, index: int) -> Front:
        signal = self._loop.signals(front)[position]
        parents, drafts = self._laws[position].branch(front.genomes[position], front.memories[position], index, signal)
        others = (*front.genomes[:position], np.empty((len(front), 0)), *front.genomes[position + 1 :])
        if len(parents) != len(front) or (parents != np.arange(len(front))).any():
            front = replace(front, genomes=others).take(parents)
        front = replace(front, genomes=(*front.genomes[:position], drafts, *front.genomes[position + 1 :]))
        self._loop.act(front, position, index, signal[parents])
        return front

    def _pruned(self, front: Front, moment: int) -> Front:
        if len(front) < OPTIONS.worth_pruning or moment % (len(self._loop.moments) // OPTIONS.prunings + 1):
            return front
        alive = np.flatnonzero(~np.broadcast_to(self._pruner.hopeless(front.runs), len(front)))
        return front if alive.size == len(front) else front.take(alive)

    def _thinned(self, front: Front, moment: int, turn: int, most: int) -> Front:
        runs, count = front.runs, len(front)
        _, relative, overrun = self._scoring.outcome(front)
        keys = [np.nan_to_num(relative).max(axis=0, initial=-1.0), np.round(self._cost_so_far(runs), 12)]
        if not (self._insist or self._incumbent.holds):
            keys += [np.nan_to_num(overrun).sum(axis=0), np.fmax(relative, 0.0).sum(axis=0).round(7)]
        order = np.lexsort([np.broadcast_to(key, count) for key in keys])
        states = [
            np.broadcast_to(each, (len(each), count)) for each in (runs.x, *(runs.totals[i] for i in self._budgets))
        ]
        phases = [
            law.dominance_key(drafts, memory, runs.t)
            for law, drafts, memory in zip(self._laws, front.genomes, front.memories, strict=True)
        ]
        if turn or self._varies:
            phases.append(np.nan_to_num(front.values, nan=np.inf))
        return front.take(self._thinner(np.vstack(states), np.hstack(phases), order, most))
