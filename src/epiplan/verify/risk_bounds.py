"""What a count of broken draws proves, and how many a plan may break if it is to pass."""

import numpy as np

from epiplan.model.draws import CONFIDENCE
from epiplan.model.graph import Array


def upper_bound(broken: Array, draws: int) -> Array:
    """The one-sided Clopper-Pearson bound on the chance behind `broken` of `draws`."""
    from scipy.special import betaincinv

    return np.where(broken < draws, betaincinv(broken + 1, np.maximum(draws - broken, 1), CONFIDENCE), 1.0)


def most_broken(risk: float, draws: int) -> int:
    """The most draws that may break a limit that holds; -1 if the draws are too few."""
    return int(np.count_nonzero(upper_bound(np.arange(int(risk * draws) + 1), draws) <= risk)) - 1


def spendable(risk: float, planning: int, checking: int, assurance: float) -> int:
    """The most planning draws that a plan may break, if the check is to pass with the chance `assurance`.

    A plan that just keeps all but k of m draws has a true risk of Beta(k + 1, m - k), so the count in the check is
    beta-binomial. The result is -1 if even keeping every planning draw is not enough.
    """
    from scipy.special import betaln

    counts = np.arange(most_broken(risk, checking) + 1)
    ways = -np.log(checking + 1.0) - betaln(counts + 1, checking - counts + 1)

    def passing(k: int) -> float:
        weights = betaln(counts + k + 1, checking - counts + planning - k) - betaln(k + 1, planning - k)
        return float(np.exp(ways + weights).sum())

    low, high = -1, min(int(risk * planning) + 1, planning)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if passing(middle) >= assurance else (low, middle)
    return low
