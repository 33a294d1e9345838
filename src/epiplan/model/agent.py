"""The interface that policies and feedback controllers share."""

from dataclasses import dataclass
from typing import Protocol

from epiplan.model.graph import Array


@dataclass(slots=True)
class Observation:
    """What an agent sees at time `t`, which is entry `index` of its `moments`.

    The last axis of `signal` has an entry for each run.
    """

    t: float
    index: int
    signal: Array


class Agent(Protocol):
    """Sets controls from observations, in a batch of runs. It may remember what it has seen."""

    @property
    def moments(self) -> Array:
        """The times at which it observes and acts, in rising order."""

    def act(self, observation: Observation) -> Array:
        """The values of its controls until its next moment, with an entry for each run. NaN leaves one at rest."""
