"""CasADi functions as machine code: a `fused_step` in a loop over runs and steps, or any function over many columns."""

import ctypes
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property

import casadi as ca
import numpy as np

from epiplan.model.graph import Array
from epiplan.simulation.emitter import LANES, Emitter
from epiplan.simulation.llvm import compiled_or_none
from epiplan.simulation.symbolic import Buffered

_WORTH_A_THREAD = 1_500_000  # instructions times runs times steps; less is done before a thread has woken
_COLUMNS_WORTH_COMPILING = 25_000  # an instruction takes about as long to compile as to interpret so many times
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)


def compile_loop(step: ca.Function) -> "CompiledLoop | None":
    function = compiled_or_none(Emitter(step).module, _SIGNATURE)
    return CompiledLoop(function, step.n_instructions()) if function else None


class ColumnMap:
    """An SX function with one result, at each column of its arguments.

    It is compiled once there has been enough work.
    """

    def __init__(self, function: ca.Function) -> None:
        self._function, self._columns, self._interpreted = function, 0, dict[int, Buffered]()

    def __call__(self, *arguments: Array) -> Array:
        """The result's nonzeros, with a column for each of the arguments'."""
        count = arguments[0].shape[1]
        self._columns += count
        if self._columns > _COLUMNS_WORTH_COMPILING and (loop := self._loop):
            nothing, unread = np.empty((0, 1)), np.empty((self._function.nnz_out(0), 1))
            return loop((nothing, unread, np.vstack(arguments), nothing), nothing, np.zeros(1), np.zeros(1))[1]
        if count not in self._interpreted:
            self._interpreted[count] = Buffered(self._function.map(count))
        return self._interpreted[count](*arguments)[0].reshape((-1, count), order="F")

    @cached_property
    def _loop(self) -> "CompiledLoop | None":
        """A loop of one step, whose controls are the arguments and whose totals are the result."""
        given, nothing = self._function.sx_in(), [ca.SX.sym(name, 0) for name in "xpw"]
        result = ca.vertcat(*self._function(*given).nonzeros())
        inputs = [nothing[0], ca.SX.sym("unread", result.numel()), ca.vertcat(*given), *nothing[1:]]
        return compile_loop(ca.Function("map", [*inputs, ca.SX.sym("t"), ca.SX.sym("h")], [nothing[0], result]))


class CompiledLoop:
    """Called as `InterpretedLoop` is. `size` is the number of instructions in a step."""

    def __init__(self, function: Callable[..., None], size: int) -> None:
        self._function, self._size = function, size

    def __call__(self, columns: Sequence[Array], w: Array, starts: Array, lengths: Array) -> tuple[Array, Array]:
        runs = max(each.shape[1] for each in columns)
        width = max(runs, LANES)
        given = [_at_least_one_vector(each) for each in columns]
        results = [np.empty((len(each), width)) for each in columns[:2]]
        arrays = [*given, *results, *(np.ascontiguousarray(each, dtype=float) for each in (w, starts, lengths))]
        frame = [each.ctypes.data for each in arrays] + [each.shape[1] for each in given] + [width, len(starts)]
        pointer = (ctypes.c_int64 * len(frame))(*frame)
        threads = max(1, min(_cores(), self._size * width * len(starts) // _WORTH_A_THREAD, width // (4 * LANES)))
        cuts = [width * part // threads for part in range(threads + 1)]
        others = [_pool(os.getpid()).submit(self._function, pointer, *cuts[k : k + 2]) for k in range(1, threads)]
        try:
            self._function(pointer, 0, cuts[1])
        finally:
            for each in others:
                each.result()
        return results[0][:, :runs], results[1][:, :runs]


def _at_least_one_vector(values: Array) -> Array:
    if values.shape[1] < LANES:
        values = values.take(np.arange(LANES), axis=1, mode="clip")
    return np.ascontiguousarray(values, dtype=float)


@cache
def _cores() -> int:
    """Workers of a sweep set OMP_NUM_THREADS, so that they do not crowd each other."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(available, int(limit) if limit.isdigit() else 8)


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(_cores())
