"""A run of linear programs, each solved by HiGHS's dual simplex method from the basis of the one before."""

from typing import Any

import highspy
import numpy as np

from epiplan.model.graph import Array

_BASIC = highspy.HighsBasisStatus.kBasic
_MOST_FAILURES = 3  # where rows say nearly the same, an old basis is as good as singular


class WarmSimplex:
    """The programs have the same columns, and some of the same rows."""

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        for name, value in (("output_flag", False), ("presolve", "off")):
            self._highs.setOptionValue(name, value)
        self._failures = 0
        self._columns: list[highspy.HighsBasisStatus] = []
        self._rows: dict[int, highspy.HighsBasisStatus] = {}

    def solve(self, costs: Array, bounds: Array, matrix: Any, highs: Array, names: Array) -> tuple[Array, Array] | None:
        """The least `costs @ x` with `matrix @ x <= highs`: x and the rows' duals, or None if there is none.

        `bounds` has the rows (low, high), `matrix` is in CSR form, and `names` tell which rows were met before.
        """
        solver, (rows, columns) = self._highs, matrix.shape
        kinds = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
        model: tuple[Any, ...] = (
            columns, rows, matrix.nnz, *kinds, 0.0, costs, *bounds, np.full(rows, -np.inf), highs,
            matrix.indptr, matrix.indices, matrix.data, np.zeros(columns, dtype=np.int32),
        )  # fmt: skip
        for warm in (True, False) if self._columns and self._failures < _MOST_FAILURES else (False,):
            if solver.passModel(*model) == highspy.HighsStatus.kError:
                return None
            if warm:
                basis = highspy.HighsBasis()  # HiGHS completes one that has too few or too many members
                basis.col_status, basis.row_status = self._columns, [self._rows.get(k, _BASIC) for k in names.tolist()]
                solver.setBasis(basis)
            solver.run()
            if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                basis, solution = solver.getBasis(), solver.getSolution()
                self._columns, self._rows = basis.col_status, dict(zip(names.tolist(), basis.row_status, strict=True))
                return np.array(solution.col_value), np.array(solution.row_dual)
            self._failures += warm
        return None
