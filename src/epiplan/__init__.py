"""epiplan: the least disruptive measures that keep an epidemic within hospital capacity.

    result = epiplan.plan(epiplan.load("scenario.toml"))

The names in `__all__` are the whole public interface. They load on first use, so that the command line starts fast.
"""

import importlib
from typing import TYPE_CHECKING, Any

from epiplan.errors import EpiplanError, InputError, SolverError
from epiplan.version import __version__

if TYPE_CHECKING:
    from epiplan.results.result import Result
    from epiplan.scenario.scenario import Scenario, load
    from epiplan.studies.backtesting import backtest
    from epiplan.studies.checking import check
    from epiplan.studies.comparing import compare
    from epiplan.studies.controlling import Controller, control
    from epiplan.studies.fitting import fit
    from epiplan.studies.forecasting import forecast
    from epiplan.studies.importing import import_sbml
    from epiplan.studies.listing import examples
    from epiplan.studies.planning import plan
    from epiplan.studies.simulating import simulate
    from epiplan.studies.starting import start
    from epiplan.studies.sweeping import sweep
    from epiplan.web.server import serve

_HOMES = {
    "Controller": "studies.controlling",
    "Result": "results.result",
    "Scenario": "scenario.scenario",
    "backtest": "studies.backtesting",
    "check": "studies.checking",
    "forecast": "studies.forecasting",
    "start": "studies.starting",
    "compare": "studies.comparing",
    "control": "studies.controlling",
    "examples": "studies.listing",
    "fit": "studies.fitting",
    "import_sbml": "studies.importing",
    "load": "scenario.scenario",
    "plan": "studies.planning",
    "serve": "web.server",
    "simulate": "studies.simulating",
    "sweep": "studies.sweeping",
}

__all__ = [
    "Controller",
    "EpiplanError",
    "InputError",
    "Result",
    "Scenario",
    "SolverError",
    "__version__",
    "backtest",
    "check",
    "compare",
    "control",
    "examples",
    "fit",
    "forecast",
    "import_sbml",
    "load",
    "plan",
    "serve",
    "simulate",
    "start",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'epiplan' has no attribute '{name}'")
    return getattr(importlib.import_module(f"epiplan.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
