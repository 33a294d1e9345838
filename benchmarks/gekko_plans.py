"""The four everyday problems written for GEKKO. Prints the schedule as JSON: `python gekko_plans.py flatten`.

Each is the fastest form that was found: IPOPT, two nodes (implicit Euler steps), and lower bounds on the states only
where they help. `--solver` and `--nodes` try others.
"""

import argparse
import json

import numpy as np
from gekko import GEKKO


def control(m, high):
    u = m.MV(value=0, lb=0, ub=high)
    u.STATUS, u.DCOST = 1, 0
    return u


def flatten(m):
    m.time = np.linspace(0, 100, 1001)
    u, s, i = control(m, 0.5), m.Var(0.99, lb=0), m.Var(0.01, lb=0, ub=0.1)
    infections = m.Intermediate(0.5 * (1 - u) * s * i)
    m.Equations([s.dt() == -infections, i.dt() == infections - 0.25 * i])
    m.Minimize(u)
    return {"u": u}


def seir(m):
    m.time = np.linspace(0, 200, 101)
    u, s, e, i = control(m, 0.8), m.Var(1 - 1e-5, lb=0), m.Var(1e-5, lb=0), m.Var(0, lb=0, ub=0.02)
    infections = m.Intermediate((1 - u) * 2.4 / 3.3 * s * i)
    m.Equations([s.dt() == -infections, e.dt() == infections - e / 5.1, i.dt() == e / 5.1 - i / 3.3])
    m.Minimize(u)
    return {"u": u}


def utah(m, beds=None):
    m.time = np.linspace(0, 730, 731)
    x, y, z = (control(m, 1) for _ in range(3))
    s, i, d, q, dead = (m.Var(value) for value in (1, 1000 / 3.16e6, 0, 0, 0))
    infections, distancing = m.Intermediate(0.175 * s * i), m.Intermediate(0.02 * (x * s - y * d))
    m.Equations([s.dt() == -infections - distancing, d.dt() == distancing, dead.dt() == 0.02 * (i**2 + q**2)])
    m.Equation(i.dt() == infections - 0.01 * z * i - 0.07 * i - 0.02 * i**2)
    m.Equation(q.dt() == 0.01 * z * i - 0.07 * q - 0.02 * q**2)
    if beds:
        m.Equation(0.2 * 3.16e6 * (i + q) <= beds)
    m.Minimize(100 * dead**2 + d**2 + q**2)
    return {"x": x, "y": y, "z": z}


PROBLEMS = {"flatten": flatten, "seir": seir, "utah": utah, "utah-beds": lambda m: utah(m, 5000)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=PROBLEMS)
    parser.add_argument("--solver", type=int, default=3)
    parser.add_argument("--nodes", type=int, default=2)
    arguments = parser.parse_args()
    m = GEKKO(remote=False)
    controls = PROBLEMS[arguments.problem](m)
    m.options.IMODE, m.options.SOLVER, m.options.NODES = 6, arguments.solver, arguments.nodes
    m.options.MAX_ITER, m.options.WEB = 1000, 0
    m.solve(disp=False)
    m.cleanup()
    # GEKKO gives a move at the end of the period in which it holds.
    periods = list(zip(m.time[:-1].tolist(), m.time[1:].tolist(), strict=True))
    segments = {
        name: [{"from": a, "until": b, "value": v} for (a, b), v in zip(periods, list(u.value)[1:], strict=True)]
        for name, u in controls.items()
    }
    print(json.dumps({"controls": segments}))


if __name__ == "__main__":
    main()
