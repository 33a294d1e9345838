"""Simulated outbreaks whose truth is known, made by SciPy, and scenarios to fit to them."""

import copy

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

DAYS = np.arange(60)


def sir(beta=0.5, gamma=0.25, size=1e5, seed=20.0, cut=0.0, cut_at=30.0, times=None):
    """S, I and the running total of infections. Transmission falls by the share `cut` at `cut_at`."""
    times = np.arange(61.0) if times is None else np.asarray(times, dtype=float)

    def rates(t, x, strength):
        infections = beta * (1 - strength) * x[0] * x[1] / size
        return [-infections, infections - gamma * x[1], infections]

    settings = {"method": "DOP853", "dense_output": True, "rtol": 1e-12, "atol": 1e-16 * size}
    before = solve_ivp(rates, (0, cut_at), [size - seed, seed, 0], args=(0,), **settings)
    after = solve_ivp(rates, (cut_at, max(times[-1], cut_at + 1)), before.y[:, -1], args=(cut,), **settings)
    return np.where(times < cut_at, before.sol(np.minimum(times, cut_at)), after.sol(np.maximum(times, cut_at)))


def noisy(means, noise, seed):
    rng = np.random.default_rng(seed)
    if noise == "normal":
        return rng.normal(means, 0.03 * means.max())
    return rng.poisson(means if noise == "poisson" else means * rng.gamma(20, 1 / 20, len(means)))


def series(values, model="I", kind="level", noise="poisson", t=None, **keys):
    frame = pd.DataFrame({"t": DAYS[: len(values)] if t is None else t, "value": values})
    return {"file": frame, "column": "value", "model": model, "kind": kind, "noise": noise, **keys}


RANGES = {"beta": (0.1, 2), "gamma": (0.02, 1), "seed": (1, 1000), "cut": (0, 1), "share": (0.01, 1)}
_SIR = {
    "time": {"length": 60},
    "parameters": {"N": 1e5, "beta": 0.8, "gamma": 0.4, "seed": 20, "cut": 0, "share": 0.5},
    "compartments": {"S": "N - seed", "I": "seed", "R": 0},
    "outputs": {"infections": "beta * (1 - u) * S * I / N"},
    "flows": {"S -> I": "infections", "I -> R": "gamma * I"},
    "controls": {"u": {"steps": [[30, "cut"]]}},
}


def scenario(data, fitted=("beta", "gamma"), **changes):
    """`data` maps names to series, `fitted` names parameters or maps them to ranges, and `changes` update tables."""
    made = copy.deepcopy(_SIR)
    for table, entries in changes.items():
        made.setdefault(table, {}).update(entries)
    ranges = fitted if isinstance(fitted, dict) else {name: RANGES[name] for name in fitted}
    parameters = {name: {"min": low, "max": high} for name, (low, high) in ranges.items()}
    return {**made, "fit": {"parameters": parameters, "series": data}}


def values(result):
    return {name: each["value"] for name, each in result["fit"].items()}


def warned(result, code):
    return [warning for warning in result["warnings"] if warning["code"] == code]
