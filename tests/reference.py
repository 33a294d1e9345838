"""A replay by SciPy from hand-written rates. It shares no code with epiplan, so it can judge epiplan's results."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp


def value_at(segments, t):
    return next((each["value"] for each in segments if each["from"] <= t < each["until"]), segments[-1]["value"])


def replay(rates, initial, controls, samples=33, method="DOP853"):
    """Times, states and controls, finely sampled on both sides of each switch. `rates(t, x, u)` gets u as a list."""
    switches = sorted({each[key] for segments in controls.values() for each in segments for key in ("from", "until")})
    state, times, states, inputs = np.array(initial, dtype=float), [], [], []
    for start, end in pairwise(switches):
        u = [value_at(segments, (start + end) / 2) for segments in controls.values()]
        t = np.linspace(start, end, max(samples, int(8 * samples * (end - start))))
        atol = 1e-22 * np.abs(initial).max()
        run = solve_ivp(rates, (start, end), state, method, t_eval=t, args=(u,), rtol=1e-11, atol=atol)
        assert run.success
        state = run.y[:, -1]
        times.append(t)
        states.append(run.y)
        inputs.append(np.repeat(np.array(u)[:, None], len(t), axis=1))
    return np.concatenate(times), np.hstack(states), np.hstack(inputs)


def sir(beta, gamma):
    def rates(t, x, u):
        infections = beta * (1 - u[0]) * x[0] * x[1]
        return [-infections, infections - gamma * x[1], gamma * x[1]]

    return rates
