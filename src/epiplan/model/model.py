"""The epidemic itself: compartments and how fast they change."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from epiplan.model.evaluate import evaluate
from epiplan.model.graph import Array, Node
from epiplan.model.groups import Quantity
from epiplan.model.schedule import Schedule


@dataclass(frozen=True)
class Flow:
    """People who move per unit of time. A missing end is the world outside the model."""

    source: str | None
    target: str | None
    rate: Quantity
    text: str


@dataclass(frozen=True, eq=False)
class Model:
    """`rates` reads the states x, controls u, open parameters p, held inputs w and time t; `initial` reads only p.

    Parameters are folded into the graph, except the open ones: those that are fitted, uncertain, estimated or drift.
    `open_names` and `nominal` give the name and stated value of each row of p: `beta`, `beta[young]`, `drift.R[3]`.
    """

    compartments: Mapping[str, Quantity]
    initial: Node
    rates: Node
    held: Schedule
    open_names: tuple[str, ...]
    nominal: Array
    flows: tuple[Flow, ...]
    curves: Mapping[str, Quantity]

    @cached_property
    def state_names(self) -> list[str]:
        return [entry for name, quantity in self.compartments.items() for entry in quantity.names(name)]

    def initial_states(self, p: Array | None = None) -> Array:
        """The state at t = 0, for each column of open parameters."""
        return evaluate(self.initial, p=self.nominal[:, None] if p is None else p)
