"""Checks a plan for a generated scenario with SciPy and Python's own arithmetic, sharing no code with epiplan."""

import re
from contextlib import suppress
from itertools import count, pairwise

import numpy as np
from reference import value_at
from scipy.integrate import simpson, solve_ivp
from scipy.stats import binom
from trial.widening import RISK, future

_FUNCTIONS = {"cos": np.cos, "pi": np.pi, "max": np.maximum, "where": np.where}


def is_refuted(scenario, controls):
    """Whether a plan breaks a limit; under uncertainty, in more of 40 futures than chance gives once in 10,000."""
    if "uncertainty" not in scenario:
        return worst_breach(scenario, controls) > 1e-6
    rng, given = np.random.default_rng(0), {**scenario, "controls": [*scenario["controls"], "beta"]}
    broken = sum(worst_breach(given, {**controls, "beta": future(scenario, rng)}) > 1e-6 for _ in range(40))
    return binom.sf(broken - 1, 40, RISK) < 1e-4


def worst_breach(scenario, controls):
    """The greatest excess of any limit over its size."""
    length, step = scenario["time"]["length"], scenario["time"].get("step")
    periods = [limit.get(key, length) for limit in scenario["limits"].values() for key in ("from", "until")]
    switches = sorted({0, length, *periods, *(each["from"] for course in controls.values() for each in course)})
    switches = [t for t, later in pairwise([*switches, np.inf]) if later - t > 1e-9]
    rates, state, pieces = _rates(scenario), np.array(list(scenario["compartments"].values()), dtype=float), []
    for start, end in pairwise(switches):
        u = {name: value_at(course, (start + end) / 2) if start < length else 0.0 for name, course in controls.items()}
        t, x = _stepped(rates, state, start, end, u, step) if step else _smooth(rates, state, start, end, u, length)
        pieces.append((t, _names(scenario, t, x, u)))
        state = x[:, -1]
    return max(_breach(limit, pieces, length, step) for limit in scenario["limits"].values())


def _code(text):
    return compile(text.replace("^", "**"), "generated", "eval")


def _names(scenario, t, x, u):
    names = {**_FUNCTIONS, **scenario["parameters"], **u, **dict(zip(scenario["compartments"], x, strict=True)), "t": t}
    for name, text in scenario["outputs"].items():
        names[name] = eval(_code(text), names)
    return names


def _rates(scenario):
    terms = {name: ["0"] for name in scenario["compartments"]}
    for key, rate in scenario["flows"].items():
        for name, sign in zip(key.split("->"), "-+", strict=True):
            terms.get(name.strip(), []).append(f"{sign} ({rate})")
    terms |= {name: [rate] for name, rate in scenario["equations"].items()}
    lines = [f"{', '.join(terms)} = x", *(f"{name} = given['{name}']" for name in scenario["controls"])]
    lines += [f"{name} = {text}" for name, text in scenario["outputs"].items()]
    lines.append(f"return [{', '.join(' '.join(each) for each in terms.values())}]")
    # The switch is rounded far below the tolerance, or SciPy would stall where a run slides along it.
    source = re.sub(
        r"where\((\w+) > (\S+) \* N, 0.9, 1\)", r"(0.95 - 0.05 * tanh(1e7 * (\1 / N / \2 - 1)))", "\n ".join(lines)
    )
    names = {**_FUNCTIONS, **scenario["parameters"], "tanh": np.tanh}
    exec("def rates(t, x, given):\n " + source, names)
    return names["rates"]


def _smooth(rates, state, start, end, u, length):
    t = np.linspace(start, end, 2 * int(20 + 20_000 * (end - start) / length) + 1)
    calls = count()

    def impatient(*arguments):
        if next(calls) > 100_000:
            raise TimeoutError
        return rates(*arguments)

    options = {"t_eval": t, "args": (u,), "rtol": 1e-11}
    floor = np.maximum(1e-30 * np.abs(state), 1e-100 * state.max())  # a deep trough may grow back
    with suppress(TimeoutError):
        if (run := solve_ivp(impatient, (start, end), state, "LSODA", atol=floor, **options)).success:
            return t, run.y
    run = solve_ivp(rates, (start, end), state, "Radau", atol=1e-18 * state.max(), **options)
    assert run.success
    return t, run.y


def _stepped(rates, state, start, end, u, step):
    t, states = start + step * np.arange(round((end - start) / step) + 1), [state]
    for moment in t[:-1]:
        states.append(states[-1] + step * np.array(rates(moment, states[-1], u)))
    return t, np.array(states).T


def _breach(limit, pieces, length, step):
    total, inner, curve, sense, bound = re.fullmatch(r"(?:(\w+)\((.*)\)|(.*)) ([<>])= (.*)", limit["rule"]).groups()
    start, end = limit.get("from", 0), limit.get("until", length)
    within = [
        (t, eval(_code(inner or curve), names) + 0 * t) for t, names in pieces if start - 1e-9 <= t[0] < end - 1e-9
    ]
    if total == "integral":
        values = sum(step * v[:-1].sum() if step else simpson(v, x=t) for t, v in within)
    elif total == "final":
        values = within[-1][1][-1]
    else:
        values = np.concatenate([v[:-1] if step and (t[-1] < end or end < length) else v for t, v in within])
    excess = np.max(values) - float(bound) if sense == "<" else float(bound) - np.min(values)
    return excess / max(np.max(np.abs(values)), abs(float(bound)), 1e-300)
