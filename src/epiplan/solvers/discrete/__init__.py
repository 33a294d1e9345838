"""Plans made of orders, stages and rules.

`Space` lists a problem's candidates, `Loop` runs them in batches, `search` finds the best under any scorer, and
`enact` makes one into a Plan. `solve_discrete` adds a tree search, which can prove its answer.
"""

from epiplan.solvers.discrete.enacting import enact, stated_plan
from epiplan.solvers.discrete.evolution import search
from epiplan.solvers.discrete.found import Found
from epiplan.solvers.discrete.loop import Loop
from epiplan.solvers.discrete.scores import Scorer, Scores
from epiplan.solvers.discrete.solving import solve_discrete
from epiplan.solvers.discrete.space import Space

__all__ = ["Found", "Loop", "Scorer", "Scores", "Space", "enact", "search", "solve_discrete", "stated_plan"]
