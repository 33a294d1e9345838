"""A parameter's distribution, written as `normal(0.5, 0.03)`."""

from dataclasses import dataclass

import numpy as np

from epiplan.errors import suggest
from epiplan.model.compiler import Compiler
from epiplan.model.graph import Array
from epiplan.model.parser import Syntax, parse
from epiplan.scenario.document import Entry
from epiplan.scenario.scope import Scope

_ARGUMENTS = {
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sigma"),
    "uniform": ("a", "b"),
    "triangular": ("a", "mode", "b"),
}
_FORMS = {kind: f"{kind}({', '.join(arguments)})" for kind, arguments in _ARGUMENTS.items()}


@dataclass(frozen=True)
class Distribution:
    kind: str
    arguments: tuple[float, ...]

    def __str__(self) -> str:
        return f"{self.kind}({', '.join(f'{value:g}' for value in self.arguments)})"

    def quantile(self, shares: Array) -> Array:
        """The values below which lie these shares of the distribution."""
        first, second, last = self.arguments[0], self.arguments[1], self.arguments[-1]
        if self.kind == "uniform":
            return first + (last - first) * shares
        if self.kind == "triangular":
            rising = first + np.sqrt(shares * (last - first) * (second - first))
            falling = last - np.sqrt((1 - shares) * (last - first) * (last - second))
            return np.where(shares * (last - first) < second - first, rising, falling)
        from scipy.special import ndtri

        scores = ndtri(np.clip(shares, 1e-16, 1 - 1e-16))
        with np.errstate(over="ignore"):
            return first + second * scores if self.kind == "normal" else first * np.exp(second * scores)


def read_distribution(entry: Entry, scope: Scope) -> Distribution:
    forms = f"Write one of {', '.join(_FORMS.values())}."
    if not isinstance(entry.value, str):
        raise entry.mismatch('a distribution in quotes, such as "normal(0.5, 0.03)"')
    with entry.blamed():
        tree = parse(entry.value)
    if tree.kind != "call":
        raise entry.error("this is not a distribution", forms)
    if tree.text not in _ARGUMENTS:
        raise entry.error(f"unknown distribution '{tree.text}'", suggest(tree.text, _ARGUMENTS, "distributions"))
    if len(tree.parts) != len(_ARGUMENTS[tree.text]):
        message = f"{tree.text} takes {len(_ARGUMENTS[tree.text])} numbers, not {len(tree.parts)}"
        raise entry.error(message, f"Write {_FORMS[tree.text]}.")
    distribution = Distribution(tree.text, tuple(_argument(entry, part, scope) for part in tree.parts))
    if fault := _fault(distribution):
        raise entry.error(f"in {distribution}, {fault}", f"The form is {_FORMS[tree.text]}.")
    return distribution


def _argument(entry: Entry, part: Syntax, scope: Scope) -> float:
    with entry.blamed():
        quantity = Compiler(entry.value, scope).compile(part)
    if quantity.by or quantity.node.op != "constant" or not np.isfinite(quantity.node.data).all():
        message = f"'{entry.value[part.start : part.end]}' is not one finite constant"
        raise entry.error(message, "Use a number, or an expression of constant parameters.")
    return float(quantity.node.data[0])


def _fault(distribution: Distribution) -> str | None:
    kind, values = distribution.kind, distribution.arguments
    if kind in ("uniform", "triangular"):
        return None if list(values) == sorted(values) else "the numbers must rise"
    if values[1] < 0:
        return f"{_ARGUMENTS[kind][1]} cannot be negative"
    return "the median must be above 0" if kind == "lognormal" and values[0] <= 0 else None
