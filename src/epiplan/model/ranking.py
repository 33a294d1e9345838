"""How plans compare: the least breach comes first, then the least overrun, then the least cost."""

import math
from typing import NamedTuple


class Standing(NamedTuple):
    """Sorts from the best plan to the worst. `breach` and `overrun` are 0 where every limit holds."""

    breach: float
    overrun: float
    cost: float

    def beats(self, other: "Standing") -> bool:
        """Whether this is the better. Between plans that both break limits, a difference within rounding is a tie."""
        if not (self.breach and other.breach) or abs(self.breach - other.breach) > 1e-5:
            return self < other
        if not math.isclose(self.overrun, other.overrun, rel_tol=1e-3):
            return self.overrun < other.overrun
        return self.cost < other.cost
