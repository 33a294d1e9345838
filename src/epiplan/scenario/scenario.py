"""A loaded scenario, and `load`."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from epiplan.errors import InputError, suggest
from epiplan.model.problem import Problem
from epiplan.results.result import plain
from epiplan.scenario.compiling import compile_problem
from epiplan.scenario.document import Document, Entry
from epiplan.scenario.files import Files
from epiplan.scenario.layering import overridden, read_document, with_bases
from epiplan.scenario.reading import from_dict, plain_value
from epiplan.scenario.scope import Scope
from epiplan.version import __version__


class Scenario:
    """A scenario with its bases and overrides applied. Make one with `load`, and pass it to the verbs."""

    def __init__(self, document: Document, files: Files, name: str) -> None:
        self.document, self.files, self.name = document, files, name

    def __repr__(self) -> str:
        return f"<Scenario {self.title!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Scenario, (self.document, self.files, self.name)

    @property
    def title(self) -> str:
        return self.root["title"].text(self.name)

    def with_values(self, values: Mapping[str, Any]) -> "Scenario":
        """A copy with values overridden, named as for --set: {"beta": 0.6, "controls.u.max": 0.4}."""
        plain_values = {name: plain_value(value, self.files) for name, value in values.items()}
        return Scenario(overridden(self.document, plain_values), self.files, self.name)

    def to_dict(self) -> dict[str, Any]:
        return plain(self.document.data)

    @property
    def root(self) -> Entry:
        return self.document.root

    def compile(self, open_names: Sequence[str] = (), resting: bool = False) -> tuple[Problem, Scope]:
        """The problem with some parameters left open, and its names. `resting` fixes every control at rest."""
        scope = Scope(self.files, tuple(open_names))
        try:
            return compile_problem(self.root, scope, resting), scope
        except RecursionError:
            raise self.root.error("definitions in { } depend on each other too deeply", "Shorten the chain.") from None

    @cached_property
    def compiled(self) -> tuple[Problem, Scope]:
        return self.compile()

    @property
    def problem(self) -> Problem:
        return self.compiled[0]

    def parameter_name(self, entry: Entry, name: str) -> str:
        """`name`, which `entry` gives, once it is known to be a parameter."""
        known = self.root["parameters"].value or {}
        if name not in known:
            raise entry.error(f"'{name}' is not in [parameters]", suggest(name, known, "parameters"))
        return name

    def provenance(self, seed: int | None = None) -> dict[str, Any]:
        return {"version": __version__, "scenario": self.to_dict(), "files": self.files.hashes(), "seed": seed}


ScenarioLike = Scenario | str | os.PathLike[str] | Mapping[str, Any]


def load(source: ScenarioLike, set: Mapping[str, Any] | None = None) -> Scenario:
    """Reads and checks a scenario: a file, a built-in example's name, or a dict of the file's shape.

    `set` overrides values, named as for --set: `load("flatten", set={"beta": 0.6})`.
    """
    if isinstance(source, Scenario):
        scenario = source
    elif isinstance(source, Mapping):
        files = Files(Path())
        scenario = Scenario(with_bases(from_dict(source, files), "", files), files, "scenario")
    elif isinstance(source, str | os.PathLike):
        path = Path(source)
        scenario = read_scenario(path.name, Files(path.parent), example=path.name == os.fspath(source))
    else:
        raise InputError(f"cannot load a {type(source).__name__}", "Give a file name, an example's name or a dict.")
    scenario = scenario.with_values(set) if set else scenario
    _ = scenario.compiled
    return scenario


def read_scenario(name: str, files: Files, example: bool = True) -> Scenario:
    """The scenario `name` among `files`, not yet checked. With `example`, a built-in one may stand in."""
    document = read_document(files.scenario_name("", name) if example else name, files)
    return Scenario(document, files, Path(name).stem.rpartition(":")[2])
