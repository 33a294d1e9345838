"""Plans for controls that may take any value in each period."""

from epiplan.optimize.nlp.solving import improve_continuous, solve_continuous

__all__ = ["improve_continuous", "solve_continuous"]
