"""The discrete policies as the manual words them, tried one candidate at a time. It shares no code with epiplan.

The model is SIR in whole steps. A law is a function of (t, I) that gives the control for that step.
"""

import math
from itertools import combinations, groupby, pairwise, product

GAMMA, SEED = 0.25, 0.02
OBJECTIVES = {
    "integral(u)": lambda run: sum(run["u"]),
    "duration(u > 0.2)": lambda run: sum(u > 0.2 for u in run["u"]),
    "final(R) + 0.02 * integral(u^2)": lambda run: run["R"] + 0.02 * sum(u * u for u in run["u"]),
    "integral(u) + variation(u)": lambda run: sum(run["u"]) + sum(abs(b - a) for a, b in pairwise([0, *run["u"]])),
    "peak(I)": lambda run: max(run["I"]),
    "integral(u - 9 * I)": lambda run: sum(run["u"]) - 9 * sum(run["I"][:-1]),
}


def scenario(control, length, beta=0.6, cap=0.15, objective="integral(u)", **more):
    return {
        "time": {"length": length, "step": 1},
        "compartments": {"S": 1 - SEED, "I": SEED, "R": 0},
        "flows": {"S -> I": f"{beta} * (1 - u) * S * I", "I -> R": f"{GAMMA} * I"},
        "controls": {"u": control},
        "objective": {"minimize": objective},
        "limits": {"cap": f"I <= {cap}"},
        **more,
    }


def run(law, length, beta):
    s, i, r, controls, infected = 1 - SEED, SEED, 0.0, [], [SEED]
    for t in range(length):
        controls.append(law(t, i))
        new = beta * (1 - controls[-1]) * s * i
        s, i, r = s - new, i + (new - GAMMA * i), r + GAMMA * i
        infected.append(i)
    return {"u": controls, "I": infected, "R": r}


def rank(outcome, cap, objective):
    """Breach, overrun, cost, less the margin, and less the start."""
    peak = max(outcome["I"])
    size = max(peak, cap)
    broken = peak - cap > 1e-6 * size
    overrun = sum(max(i - cap, 0) for i in outcome["I"][:-1])
    start = next((t for t, u in enumerate(outcome["u"]) if u), len(outcome["u"]))
    key = (broken * (peak - cap) / size, broken * overrun / size, OBJECTIVES[objective](outcome), (peak - cap) / size)
    return (*(round(each, 9) for each in key), -start)


def best(laws, length, beta, cap, objective):
    return min(rank(run(law, length, beta), cap, objective) for law in laws)


def fixed(values):
    return lambda t, _: values[t]


def window_laws(length, every, first, until, levels, starts=None, lengths=None, after=0.0, count=None):
    decisions = range(first, until, every)
    if lengths is None:
        orders = [(a, b) for a in starts or decisions for b in {min(a + every * k, until) for k in range(1, length)}]
    else:
        orders = [(a, a + n) for a in starts or decisions for n in lengths if n]
    orders = sorted((a, b) for a, b in orders if first <= a < b <= until)
    least = 0 if count or lengths is None or 0 in lengths else 1
    for level, number in product(levels, range(least, (count or 1) + 1)):
        for chosen in combinations(orders, number):
            if all(a[1] <= b[0] for a, b in pairwise(chosen)):
                begun = chosen[0][0] if chosen else math.inf
                yield fixed(
                    [level if any(a <= t < b for a, b in chosen) else after * (t >= begun) for t in range(length)]
                )


def levels_laws(length, every, first, until, levels, hold):
    for values in product({0.0, *levels}, repeat=len(range(first, until, every))):
        stretches = [(value, every * len(list(same))) for value, same in groupby(values)]
        if all(span >= hold for _, span in stretches[stretches[0][0] == 0 : -1]):
            yield fixed([values[(t - first) // every] if first <= t < until else 0.0 for t in range(length)])


def trigger_law(tiers, every, first, until, hold, delay):
    """`tiers` are (level, on, off). The law remembers, so it serves for one run."""
    chosen = [(-math.inf, 0)]

    def law(t, signal):
        if t in range(first, until, every):
            since, tier = chosen[-1]
            higher = [k for k in range(tier + 1, len(tiers) + 1) if signal >= tiers[k - 1][1]]
            if higher:
                chosen.append((t, max(higher)))
            elif tier and signal < tiers[tier - 1][2] and t - since >= hold:
                chosen.append((t, tier - 1))
        tier = [tier for when, tier in chosen if when + delay <= t][-1]
        return tiers[tier - 1][0] if tier and t < until else 0.0

    return law


def valid_rules(options):
    """`options` are each tier's lists of levels, of `on` and of `off`, or None for an `off` left out."""
    each = [[(a, on, on if off is None else off) for a, on, off in product(*o[:2], o[2] or [None])] for o in options]
    return [
        tiers
        for tiers in product(*each)
        if all(off <= on for _, on, off in tiers) and all(a[0] < b[0] and a[1] <= b[1] for a, b in pairwise(tiers))
    ]
