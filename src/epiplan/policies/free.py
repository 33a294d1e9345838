"""Any value in each period."""

from dataclasses import dataclass
from typing import Literal

from epiplan.model.graph import Array


@dataclass(frozen=True, eq=False)
class Free:
    """`max_change` bounds each move, for each group."""

    max_change: Array | None = None
    name: str = "free"
    decisions: Literal["continuous"] = "continuous"
