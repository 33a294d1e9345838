"""Plans made of orders, stages and rules.

`Space` lists a problem's candidates, `Loop` runs them in batches, `search` finds the best under any scorer, and
`enact` makes one into a Plan. `solve_discrete` adds a tree search, which can prove its answer.
"""

from epiplan.optimize.search.evolution import search
from epiplan.optimize.search.found import Found
from epiplan.optimize.search.loop import Loop
from epiplan.optimize.search.realisation import enact, stated_plan
from epiplan.optimize.search.scores import Scorer, Scores
from epiplan.optimize.search.solving import solve_discrete
from epiplan.optimize.search.space import Space

__all__ = ["Found", "Loop", "Scorer", "Scores", "Space", "enact", "search", "solve_discrete", "stated_plan"]
