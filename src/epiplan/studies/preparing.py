"""What every verb does first: load the scenario, and fit it if it has [fit]."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epiplan.model.graph import Array
from epiplan.scenario.scenario import Scenario, ScenarioLike, load


def _nothing(count: int, rng: "np.random.Generator") -> Array:
    return np.empty((0, count))


@dataclass(frozen=True)
class Prepared:
    """`scenario` has the estimates in place. `extras` are the fit's keys of the result, `warnings` among them.

    `draw(count, rng)` gives joint draws from the fit, with a row for each of `fitted_names`.
    """

    scenario: Scenario
    extras: dict[str, Any] = field(default_factory=dict)
    fitted_names: tuple[str, ...] = ()
    draw: Callable[[int, "np.random.Generator"], Array] = _nothing

    def keys(self, **more: Any) -> dict[str, Any]:
        """The extras for `make_result`, with the verb's own."""
        return {**self.extras, **more, "warnings": [*self.extras.get("warnings", []), *more.get("warnings", [])]}


def prepare(source: ScenarioLike) -> Prepared:
    scenario = load(source)
    return prepare_fitted(scenario) if scenario.root["fit"] else Prepared(scenario)


def prepare_fitted(scenario: Scenario, holdout: float | None = None) -> Prepared:
    from epiplan.inference.cache import fitted
    from epiplan.scenario.fit import read_fit

    spec = read_fit(scenario)
    found, extras = fitted(spec, holdout)
    draw = found.joint.draw if found.names else _nothing
    return Prepared(spec.scenario_at(found.estimate.values), extras, found.names, draw)
