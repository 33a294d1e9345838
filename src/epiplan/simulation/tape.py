"""Runs a scalar CasADi function as NumPy operations on whole rows, for batches of thousands."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from epiplan.model.graph import ELEMENTWISE, Array
from epiplan.simulation.symbolic import Buffered

NARROW = 128  # up to this many runs, CasADi one run at a time beats the overhead of NumPy's calls

_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: np.add, ca.OP_SUB: np.subtract, ca.OP_MUL: np.multiply, ca.OP_DIV: np.divide, ca.OP_NEG: np.negative,
    ca.OP_POW: np.power, ca.OP_CONSTPOW: np.power, ca.OP_SQ: np.square, ca.OP_SQRT: np.sqrt, ca.OP_EXP: np.exp,
    ca.OP_LOG: np.log, ca.OP_SIN: np.sin, ca.OP_COS: np.cos, ca.OP_TANH: np.tanh, ca.OP_FABS: np.abs,
    ca.OP_SIGN: np.sign, ca.OP_FMIN: np.minimum, ca.OP_FMAX: np.maximum, ca.OP_INV: np.reciprocal,
    ca.OP_TWICE: lambda x: x + x, ca.OP_IF_ELSE_ZERO: lambda test, x: np.where(test, x, 0.0),
    ca.OP_LT: ELEMENTWISE["<"], ca.OP_LE: ELEMENTWISE["<="], ca.OP_EQ: ELEMENTWISE["=="], ca.OP_NE: ELEMENTWISE["!="],
    ca.OP_AND: ELEMENTWISE["and"], ca.OP_OR: ELEMENTWISE["or"], ca.OP_NOT: ELEMENTWISE["not"],
}  # fmt: skip


class Tape:
    def __init__(self, function: ca.Function) -> None:
        self._function, self._mapped = function, dict[int, Buffered]()
        self._slots, self._sizes = function.sz_w(), [function.nnz_out(i) for i in range(function.n_out())]
        self._code = [
            (
                op,
                function.instruction_input(k),
                function.instruction_output(k),
                function.instruction_constant(k) if op == ca.OP_CONST else 0.0,
            )
            for k in range(function.n_instructions())
            for op in [function.instruction_id(k)]
        ]

    def __call__(self, *args: Array) -> list[Array]:
        """Arguments and results have a column for each run; an argument with one column stands for all."""
        width = max(arg.shape[1] for arg in args)
        return self._by_columns(args, width) if width <= NARROW else self._by_rows(args, width)

    def _by_columns(self, args: tuple[Array, ...], width: int) -> list[Array]:
        padded = 1 << (width - 1).bit_length()
        if padded not in self._mapped:
            self._mapped[padded] = Buffered(self._function.map(padded))
        mapped = self._mapped[padded]
        for target, arg in zip(mapped.inputs, args, strict=True):
            target.reshape(padded, len(arg))[:width] = arg.T
        mapped.run()
        return [output.reshape(padded, -1)[:width].T.copy() for output in mapped.outputs]

    def _by_rows(self, args: tuple[Array, ...], width: int) -> list[Array]:
        work: list[Any] = [None] * self._slots
        results = [np.empty((size, width)) for size in self._sizes]
        for op, sources, targets, constant in self._code:
            if op == ca.OP_CONST:
                work[targets[0]] = np.float64(constant)
            elif op == ca.OP_INPUT:
                work[targets[0]] = args[sources[0]][sources[1]]
            elif op == ca.OP_OUTPUT:
                results[targets[0]][targets[1]] = work[sources[0]]
            else:
                work[targets[0]] = _OPERATIONS[op](*[work[source] for source in sources])
        return results
