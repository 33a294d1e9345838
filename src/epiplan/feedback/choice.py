"""What a controller answers with."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol

from epiplan.expr.graph import Array
from epiplan.feedback.observer import Estimate

Fallback = Literal["max", "least-breach", "last-plan"]


@dataclass(frozen=True, eq=False)
class Choice:
    """`values` has every control entry, as it will be once the decision takes effect.

    `rows` gives the timeline's rows from now to the end of the forecast, with the controls that were assumed. Few
    forecasts are kept, so they are worked out only on request, and before the next decision.
    """

    values: Array
    rows: Callable[[], Array]
    fallback: Fallback | None = None
    margins: Array | None = None


class Law(Protocol):
    def step(self, estimate: Estimate) -> Choice:
        """Decides, and writes the decision into the timeline."""
