"""The elementwise operations of the graph. A new function of the language is one more row of OPERATIONS."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Numeric = Callable[..., NDArray[Any]]


@dataclass(frozen=True)
class Operation:
    """`casadi` names the function of CasADi that does what `numpy` does.

    `partials` gives the derivative by each argument, from the result and the arguments; a test has none. `arguments`
    is how many users give it as a function, or 0 where they write it in another way. `rising` says that it never
    falls as an argument rises, so that interval arithmetic need only try the ends.
    """

    numpy: _Numeric
    casadi: str
    partials: Callable[..., tuple[Any, ...]] | None = None
    arguments: int = 0
    rising: bool = False


def _test(test: _Numeric, casadi: str) -> Operation:
    return Operation(lambda *values: test(*values).astype(float), casadi)


OPERATIONS = {
    "+": Operation(np.add, "plus", lambda *_: (1, 1), rising=True),
    "-": Operation(np.subtract, "minus", lambda *_: (1, -1)),
    "neg": Operation(np.negative, "neg", lambda *_: (-1,)),
    "*": Operation(np.multiply, "times", lambda _, a, b: (b, a)),
    "/": Operation(np.divide, "rdivide", lambda y, _, b: (1 / b, -y / b)),
    "^": Operation(np.power, "power", lambda y, a, b: (b * a ** (b - 1), y * np.log(a))),
    "exp": Operation(np.exp, "exp", lambda y, _: (y,), 1, rising=True),
    "log": Operation(np.log, "log", lambda _, a: (1 / a,), 1, rising=True),
    "sqrt": Operation(np.sqrt, "sqrt", lambda y, _: (0.5 / y,), 1, rising=True),
    "sin": Operation(np.sin, "sin", lambda _, a: (np.cos(a),), 1),
    "cos": Operation(np.cos, "cos", lambda _, a: (-np.sin(a),), 1),
    "tanh": Operation(np.tanh, "tanh", lambda y, _: (1 - y * y,), 1, rising=True),
    "abs": Operation(np.abs, "fabs", lambda _, a: (np.sign(a),), 1),
    "min": Operation(np.minimum, "fmin", lambda _, a, b: (a <= b, a > b), rising=True),
    "max": Operation(np.maximum, "fmax", lambda _, a, b: (a >= b, a < b), rising=True),
    "where": Operation(np.where, "if_else", lambda _, test, *__: (None, test != 0, test == 0), 3),
    "<": _test(np.less, "lt"),
    "<=": _test(np.less_equal, "le"),
    ">": _test(np.greater, "gt"),
    ">=": _test(np.greater_equal, "ge"),
    "==": _test(np.equal, "eq"),
    "!=": _test(np.not_equal, "ne"),
    "and": _test(np.logical_and, "logic_and"),
    "or": _test(np.logical_or, "logic_or"),
    "not": _test(np.logical_not, "logic_not"),
}
