"""A `fused_step`, compiled into one loop over runs and steps, and run on every core."""

import ctypes
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import casadi as ca
import numpy as np

from epiplan.model.graph import Array
from epiplan.simulation.emitter import LANES, Emitter
from epiplan.simulation.llvm import compiled_or_none

_WORTH_A_THREAD = 1_500_000  # instructions times runs times steps; less is done before a thread has woken
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)


def compile_loop(step: ca.Function) -> "CompiledLoop | None":
    function = compiled_or_none(Emitter(step).module, _SIGNATURE)
    return CompiledLoop(function, step.n_instructions()) if function else None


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
