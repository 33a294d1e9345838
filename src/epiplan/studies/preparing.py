"""What every verb does first: load the scenario, and fit it if it has [fit]."""

from dataclasses import dataclass, field
from typing import Any

from epiplan.scenario.scenario import Scenario, ScenarioLike, load


@dataclass(frozen=True)
class Prepared:
    """`scenario` has the estimates in place. `extras` are the fit's keys of the result, `warnings` among them."""

    scenario: Scenario
    extras: dict[str, Any] = field(default_factory=dict)

    def keys(self, **more: Any) -> dict[str, Any]:
        """The extras for `make_result`, with the verb's own."""
        return {**self.extras, **more, "warnings": [*self.extras.get("warnings", []), *more.get("warnings", [])]}


def prepare(source: ScenarioLike) -> Prepared:
    return Prepared(load(source))
