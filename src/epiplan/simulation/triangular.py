"""Forward substitution in a sparse triangular system, compiled by LLVM, with several right sides in each register."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np

from epiplan.model.graph import Array
from epiplan.simulation.llvm import compiled_or_none

_FEW_LANES, _MANY_LANES = 2, 16
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int64, ctypes.c_int64)


class TriangularSystem:
    """y[row] is the sum of weight * y[column] over that row's links, each of which has column < row.

    Of the `size` unknowns, the first `given` are given and the last `wanted` are returned. `places` says where each
    link's weight stands in the array that `solve` takes.
    """

    def __init__(self, rows: Array, columns: Array, size: int, given: int, wanted: int) -> None:
        order = np.argsort(rows, kind="stable")
        self.places = np.argsort(order)
        self._starts = np.searchsorted(rows[order], np.arange(size + 1)).astype(np.int32)
        self._columns = columns[order].astype(np.int32)
        self._size, self._given, self._wanted = size, given, wanted
        self._work: dict[int, Array] = {}

    def solve(self, weights: Array, seeds: Array) -> Array:
        """The wanted unknowns, for each column of given ones."""
        found, used = np.zeros((self._wanted, seeds.shape[1])), np.flatnonzero(seeds.any(axis=0))
        lanes = _FEW_LANES if len(used) <= 2 * _FEW_LANES else _MANY_LANES
        if (substitute := _compiled(lanes)) is None:
            return self._by_scipy(weights, seeds)
        if lanes not in self._work:
            self._work[lanes] = np.zeros((self._size, lanes))
        work = self._work[lanes]
        pointers = [each.ctypes.data for each in (self._starts, self._columns, weights, work)]
        for first in range(0, len(used), lanes):
            batch = used[first : first + lanes]
            work[: self._given, : len(batch)] = seeds[:, batch]
            substitute(*pointers, self._given, self._size)
            found[:, batch] = work[self._size - self._wanted :, : len(batch)]
        return found

    def _by_scipy(self, weights: Array, seeds: Array) -> Array:
        from scipy import sparse
        from scipy.sparse.linalg import spsolve_triangular

        links = sparse.csr_array((weights, self._columns, self._starts), (self._size, self._size))
        right = np.vstack([seeds, np.zeros((self._size - self._given, seeds.shape[1]))])
        return spsolve_triangular(sparse.eye_array(self._size, format="csr") - links, right)[
            self._size - self._wanted :
        ]


@cache
def _compiled(lanes: int) -> Callable[..., None] | None:
    return compiled_or_none(lambda: _TEMPLATE.format(lanes=lanes, vector=f"<{lanes} x double>"), _SIGNATURE)


_TEMPLATE = """
declare {vector} @llvm.fmuladd.v{lanes}f64({vector}, {vector}, {vector})
define void @loop(ptr %starts, ptr %columns, ptr %weights, ptr %work, i64 %first, i64 %last) {{
entry:
br label %rows
rows:
%row = phi i64 [%first, %entry], [%following, %done]
%from = phi i64 [0, %entry], [%to, %done]
%following = add i64 %row, 1
%to.at = getelementptr i32, ptr %starts, i64 %following
%to.short = load i32, ptr %to.at
%to = zext i32 %to.short to i64
%any = icmp slt i64 %from, %to
br i1 %any, label %links, label %done
links:
%link = phi i64 [%from, %rows], [%next, %links]
%sum = phi {vector} [zeroinitializer, %rows], [%added, %links]
%column.at = getelementptr i32, ptr %columns, i64 %link
%column = load i32, ptr %column.at
%known.at = getelementptr {vector}, ptr %work, i32 %column
%known = load {vector}, ptr %known.at, align 8
%weight.at = getelementptr double, ptr %weights, i64 %link
%weight = load double, ptr %weight.at
%lane = insertelement {vector} poison, double %weight, i32 0
%spread = shufflevector {vector} %lane, {vector} poison, <{lanes} x i32> zeroinitializer
%added = call {vector} @llvm.fmuladd.v{lanes}f64({vector} %spread, {vector} %known, {vector} %sum)
%next = add i64 %link, 1
%more = icmp slt i64 %next, %to
br i1 %more, label %links, label %done
done:
%value = phi {vector} [zeroinitializer, %rows], [%added, %links]
%value.at = getelementptr {vector}, ptr %work, i64 %row
store {vector} %value, ptr %value.at, align 8
%again = icmp slt i64 %following, %last
br i1 %again, label %rows, label %exit
exit:
ret void
}}
"""
