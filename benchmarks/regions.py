"""Plans with groups, as whole processes: python benchmarks/regions.py [path/to/provinces.toml]

The generated regions lie on a ring, each linked to its two neighbours and one far away, and share a vaccine supply.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from measuring import EPIPLAN, measure, print_table

WEEKS, MOST, SUPPLY, PATIENCE = 13, 0.01, 0.003, 120

SCENARIO = f"""
time.length = {7 * WEEKS}
groups.region = {{ file = "regions.csv", column = "name" }}
flows = {{ "S -> E" = "force * S", "E -> I" = "E / 4", "I ->" = "I / 6", "S ->" = "v * S" }}
outputs.force = "beta * (links @ (I / N))"
controls.v = {{ by = "region", max = {MOST}, every = 7 }}
objective.minimize = "integral(sum(force * S))"
limits.supply = "sum(v * N) <= {SUPPLY} * sum(N)"

[parameters]
N = {{ by = "region", file = "regions.csv", column = "people" }}
beta = {{ by = "region", file = "regions.csv", column = "beta" }}
links = {{ by = ["region", "region"], file = "links.csv" }}

[compartments]
S = {{ by = "region", initial = "0.998 * N" }}
E = {{ by = "region", initial = "0.001 * N" }}
I = {{ by = "region", initial = "0.001 * N" }}
"""


def ring(count):
    random, own = np.random.default_rng(count), np.arange(count)
    links = 0.85 * np.eye(count)
    for others in ((own + 1) % count, (own - 1) % count, random.permutation(count)):
        links[own, others] += 0.05
    return np.round(random.lognormal(12, 0.7, count)), random.uniform(0.18, 0.28, count), links


def write_scenario(count, folder):
    people, beta, links = ring(count)
    lines = [f"r{i},{people[i]},{beta[i]}" for i in range(count)]
    (folder / "regions.csv").write_text("\n".join(["name,people,beta", *lines]))
    lines = [f"r{i},r{j},{links[i, j]}" for i, j in zip(*np.nonzero(links), strict=True)]
    (folder / "links.csv").write_text("\n".join(["from,to,share", *lines]))
    (folder / "regions.toml").write_text(SCENARIO)
    return str(folder / "regions.toml")


def plain_opti(count):
    """What a modeller would write: multiple shooting in CasADi's Opti, with a Runge-Kutta step a day."""
    import casadi as ca

    people, beta, links = ring(count)
    links, x, v = ca.sparsify(ca.DM(links)), ca.MX.sym("x", 3 * count), ca.MX.sym("v", count)
    s, e, i = ca.vertsplit(x, count)
    infections = beta * (links @ i) * s
    rates = ca.vertcat(-infections - v * s, infections - e / 4, e / 4 - i / 6)
    equations = {"x": x, "u": v, "ode": rates, "quad": ca.dot(people / people.mean(), infections)}
    day = ca.integrator("day", "rk", equations, 0, 1, {"number_of_finite_elements": 1, "simplify": True})
    opti, start = ca.Opti(), np.repeat([0.998, 0.001, 0.001], count)
    states, doses, cost = opti.variable(3 * count, 7 * WEEKS), opti.variable(count, WEEKS), 0
    for k in range(7 * WEEKS):
        step = day(x0=states[:, k - 1] if k else start, u=doses[:, k // 7])
        opti.subject_to(states[:, k] == step["xf"])
        opti.set_initial(states[:, k], start)
        cost += step["qf"]
    opti.subject_to(opti.bounded(0, ca.vec(doses), MOST))
    opti.subject_to(ca.DM(people / people.sum()).T @ doses <= SUPPLY)
    opti.minimize(cost)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-6})
    print(json.dumps({"objective": opti.solve().value(cost) * people.mean()}))


def row(name, command):
    run = measure(["timeout", str(PATIENCE), *command])
    if run.exit_code:
        return [name, f"stopped after {run.seconds:.0f}", f"{run.megabytes:.0f}", ""]
    return [name, f"{run.seconds:.1f}", f"{run.megabytes:.0f}", f"{run.json()['objective']:,.8g}"]


def rows(provinces):
    yield row("ages", [EPIPLAN, "plan", "ages", "--json"])
    for path in provinces:
        yield row("provinces", [EPIPLAN, "plan", path, "--json"])
        yield row("provinces, daily", [EPIPLAN, "plan", path, "--set", "controls.v.every=1", "--json"])
    for count in (10, 100, 1000):
        with tempfile.TemporaryDirectory() as folder:
            yield row(f"{count:,} regions", [EPIPLAN, "plan", write_scenario(count, Path(folder)), "--json"])
    for count in (10, 100, 1000):
        yield (measured := row(f"{count:,} regions, CasADi Opti", [sys.executable, __file__, "--opti", str(count)]))
        if not measured[-1]:
            break


if __name__ == "__main__":
    if sys.argv[1:2] == ["--opti"]:
        plain_opti(int(sys.argv[2]))
    else:
        print_table(["problem", "seconds", "MB", "objective"], rows(sys.argv[1:]))
