"""One fixed step of each method that solvers search with. Each gives the state halfway and at the end."""

from collections.abc import Callable
from typing import Any

import casadi as ca

from epiplan.simulation.symbolic import Symbolic

# The rates at a state and time. States are NumPy arrays or CasADi symbols.
Rates = Callable[[Any, Any], Any]
Method = Callable[[Rates, Any, Any, Any], tuple[Any, Any]]


def euler(rates: Rates, x: Any, t: Any, h: Any) -> tuple[Any, Any]:
    """Exact for difference equations, whose state stands still within a step."""
    return x, x + h * rates(x, t)


def runge_kutta(rates: Rates, x: Any, t: Any, h: Any) -> tuple[Any, Any]:
    """The classical method of order 4; its slopes give the halfway state to order 3 at no extra cost."""
    k1 = rates(x, t)
    k2 = rates(x + h / 2 * k1, t + h / 2)
    k3 = rates(x + h / 2 * k2, t + h / 2)
    k4 = rates(x + h * k3, t + h)
    inner = k2 + k3
    return x + h / 24 * (5 * k1 + 4 * inner - k4), x + h / 6 * (k1 + 2 * inner + k4)


def rosenbrock(rates: Rates, x: Symbolic, t: Symbolic, h: Symbolic) -> tuple[Symbolic, Symbolic]:
    """Two half steps of Rodas3 (Sandu et al. 1997), for stiff rates. SX only.

    It is L-stable like an implicit method, but needs no iteration, so a step stays a plain differentiable formula.
    """
    state, time, size = ca.SX.sym("x", x.numel()), ca.SX.sym("t"), ca.SX.sym("h")
    slope = rates(state, time)
    drift = size * ca.jacobian(slope, time)
    solve = _factored(ca.SX.eye(x.numel()) * (2 / size) - ca.jacobian(slope, state))
    k1 = solve(slope + 0.5 * drift)
    k2 = solve(slope + 4 / size * k1 + 1.5 * drift)
    k3 = solve(rates(state + 2 * k1, time + size) + (k1 - k2) / size)
    k4 = solve(rates(state + 2 * k1 + k3, time + size) + (k1 - k2 - 8 / 3 * k3) / size)
    step, given = state + 2 * k1 + k3 + k4, ca.vertcat(state, time, size)
    halfway = ca.substitute(step, given, ca.vertcat(x, t, h / 2))
    return halfway, ca.substitute(step, given, ca.vertcat(halfway, t + h / 2, h / 2))


def _factored(matrix: Symbolic) -> Callable[[Symbolic], Symbolic]:
    """Sparse LU without pivoting: the outflows of compartments make the diagonal dominant."""
    size = matrix.size1()
    rows: list[dict[int, Symbolic]] = [{} for _ in range(size)]
    for row, column, value in zip(*matrix.sparsity().get_triplet(), matrix.nonzeros(), strict=True):
        rows[row][column] = value
    for pivot in range(size):
        for below in (entries for entries in rows[pivot + 1 :] if pivot in entries):
            below[pivot] = below[pivot] / rows[pivot][pivot]
            for column in (column for column in rows[pivot] if column > pivot):
                below[column] = below.get(column, 0) - below[pivot] * rows[pivot][column]

    def solve(right: Symbolic) -> Symbolic:
        y = ca.densify(right).nonzeros()
        for i in range(size):
            y[i] = y[i] - sum(value * y[j] for j, value in rows[i].items() if j < i)
        for i in reversed(range(size)):
            y[i] = (y[i] - sum(value * y[j] for j, value in rows[i].items() if j > i)) / rows[i][i]
        return ca.vertcat(*y)

    return solve
