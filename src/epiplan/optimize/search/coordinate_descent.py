"""With many laws the joint tree is out of reach, but each law's own is not. So they take turns."""

from dataclasses import replace

import numpy as np

from epiplan import progress
from epiplan.model.graph import Array
from epiplan.model.problem import Problem
from epiplan.model.schedule import Schedule
from epiplan.optimize.search.branch_and_bound import Tree
from epiplan.optimize.search.incumbent import Incumbent
from epiplan.optimize.search.options import OPTIONS
from epiplan.optimize.search.realisation import enact
from epiplan.optimize.search.scores import gains
from epiplan.optimize.search.scoring import Scoring
from epiplan.optimize.search.space import Space

_NARROWEST = 100


def take_turns(scoring: Scoring, incumbent: Incumbent, seconds: float) -> None:
    """Searches each law's tree while the others keep the incumbent's course, for about `seconds` of work a sweep."""
    space = scoring.space
    width = scoring.effort.tree_width(seconds / len(space.laws), 1, 3000)
    for _ in range(OPTIONS.sweeps if len(space.laws) > 1 and width >= _NARROWEST else 0):
        before = incumbent.key
        for law, columns in zip(space.laws, space.columns, strict=True):
            if incumbent.genome is None or progress.seconds_left() <= 0:
                return
            progress.report(f"Searching {law.name} on its own")
            alone = Space(_others_settled(space, incumbent.genome, law.row), [law])
            own, own_scoring = Incumbent(alone), scoring.of(alone)
            own.rate(own_scoring, incumbent.genome[None, columns])
            Tree(own_scoring, own, incumbent.holds).beam(width)
            # A rule among the others may answer differently, so the candidates are run again in full.
            genomes = np.tile(incumbent.genome, (min(len(own.runners.genomes), 20), 1))
            genomes[:, columns] = own.runners.genomes[:20]
            incumbent.rate(scoring, genomes)
        if not gains(incumbent.key, before, 1e-3):
            return


def _others_settled(space: Space, genome: Array, row: int) -> Problem:
    problem, course = space.problem, enact(space, genome).schedule
    both, size = Schedule.stack([course, problem.rest]), len(course.values)
    rows = [size + row if each == row else each for each in range(size)]
    return replace(problem, controls=tuple(replace(c, rest=both.rows(rows[c.rows])) for c in problem.controls))
