"""What a fit tells a run, beyond the values of the parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from epiplan.model.graph import Array
from epiplan.model.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Conditioning:
    """`spreads` has each fit series' noise, by group: a dispersion for counts, or a variance.

    With drift, runs start at `begins` from `state`, which `past` led up to. `paths` has each drift's x so far, by
    period and group, and `memories` how it fades from there. Neither `state` nor `past` has the states that follow
    reports.
    """

    spreads: Mapping[str, Array]
    begins: float = 0.0
    state: Array | None = None
    past: Schedule | None = None
    paths: Mapping[str, Array] = field(default_factory=dict)
    memories: Mapping[str, float] = field(default_factory=dict)


def state_names(count: int) -> list[str]:
    """The entries of the parameter vector that hold the state at `begins`."""
    return [f"state.x[{row}]" for row in range(count)]
