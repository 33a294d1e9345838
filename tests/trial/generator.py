"""Seeded, realistic scenarios that are feasible by construction.

A random plan of the scenario's own policies is drawn, and each limit is set 2% looser than that plan needs.
Under uncertainty, that is what it needs in 95% of futures, and a risk of 10% is accepted.
"""

import copy
import math
import random
from dataclasses import dataclass
from itertools import pairwise

from trial import widening

import epiplan

DAYS_IN = {"day": 1, "week": 7, "year": 365.25}
POLICIES = ("free", "free", "free", "window", "levels", "trigger")


@dataclass
class Trial:
    scenario: dict
    witness: epiplan.Result  # the random plan, run
    features: list
    written_out: dict  # the same scenario with any delay as stages, which the referee can read


def trial(seed, wider=False):
    """If `wider`, it may also have notice, a delay, deep troughs, deliveries, groups, uncertainty or drift."""
    draw = random.Random(seed)
    scenario, features = _model(draw)
    extra = [name for name in ("notice", "delay", "troughs") if wider and draw.random() < 0.3]
    if wider:  # one of these at most
        extra += draw.choices(["deliveries", "groups", "uncertainty", "drift", ""], [0.35, 0.12, 0.07, 0.05, 0.41])
    if "troughs" in extra and "waning" in features and "stiff" not in features:
        scenario["time"]["length"] = math.ceil(3000 / scenario["parameters"]["day"])
        features.append("troughs")
    stated, schedule = _controls(draw, scenario, features, POLICIES[seed % len(POLICIES)])
    if "notice" in extra and "u" in schedule:
        notice = scenario["controls"]["u"]["notice"] = scenario["controls"]["u"]["every"]
        schedule["u"] = [[t + notice, u] for t, u in schedule["u"] if t + notice < scenario["time"]["length"] - 1e-9]
        features.append("notice")
    stages = (
        widening.delay(scenario)
        if "delay" in extra and "H" in scenario["compartments"] and "step" not in features
        else {}
    )
    features += ["delay"] * bool(stages) + ["groups"] * ("groups" in extra)
    _objective(draw, scenario, features)
    sides = _limited(draw, scenario, features)

    if "deliveries" in extra and "vaccine" in features:
        features.append("deliveries")
        scenario["compartments"]["Given"], scenario["equations"]["Given"] = 0, "v * day * S"
    if risky := extra[-1:] in (["uncertainty"], ["drift"]) and "trigger" not in features:
        features.append(extra[-1])
        widening.uncertain(scenario, "drift" in features)
        sides = {"capacity": (sides["capacity"][0], "<=", {}), **{k: sides[k] for k in sides.keys() & {"budget"}}}
    finished = widening.in_towns if "groups" in features else lambda each: each

    # Measure what the random plan needs: each limit's left side against a bound that does not matter yet.
    measuring = copy.deepcopy(scenario)
    measuring["controls"].update(stated)
    for name, steps in schedule.items():
        # A plan ends with the run, and a limit may reach past it.
        measuring["controls"][name] = {"policy": "fixed", "steps": [*steps, [scenario["time"]["length"], 0]]}
    measuring["limits"] = {name: {**when, "rule": f"{side} {sense} 0"} for name, (side, sense, when) in sides.items()}
    measuring["outputs"] |= {"most": f"peak({sides['capacity'][0]})"} if risky else {}
    witness = epiplan.simulate(finished(measuring))
    scenario["limits"] = {}
    for name, (side, sense, when) in sides.items():
        worst = (
            witness.uncertainty.figures["most"]["p95"] if risky and name == "capacity" else witness.limits[name].worst
        )
        needed = worst * (1.02 if sense == "<=" else 0.98)
        scenario["limits"][name] = {**when, "rule": f"{side} {sense} {needed!r}"}
    written_out = {name: {**table, **stages.get(name, {})} for name, table in scenario.items()}
    if "deliveries" in features:
        widening.deliveries(scenario, written_out, witness)
    written_out = widening.towns_written_out(written_out) if "groups" in features else written_out
    return Trial(finished(scenario), witness, features, written_out)


def _between(draw, low, high):
    return math.exp(draw.uniform(math.log(low), math.log(high)))


def _model(draw):
    unit = draw.choice(["day", "day", "day", "week", "year"])
    odds = {"latent": 0.6, "carriers": 0.3, "hospital": 0.6, "waning": 0.3, "births": 0.2, "strains": 0.15}
    odds |= {"vectors": 0.12, "vaccine": 0.3, "seasons": 0.3, "stiff": 0.1, "overflow": 0.15, "caution": 0.1}
    features = [unit, *(name for name, chance in odds.items() if draw.random() < chance)]
    has = features.__contains__
    day = DAYS_IN[unit]
    recovery, r0, seeded = day / _between(draw, 3, 14), draw.uniform(1.5, 4), _between(draw, 1e-8, 1e-2)
    # Long enough for the unchecked wave to come and mostly go.
    wave = (
        (3 - math.log(seeded)) / (recovery * (r0 - 1)) * (1.8 if has("latent") else 1) * (2.5 if has("vectors") else 1)
    )
    length = max(wave * draw.uniform(1.2, 3), 2 if unit == "year" else 0)
    length = math.ceil(min(length, 1500 / day))
    time = {"unit": unit, "length": length}
    if unit == "day" and not has("stiff") and draw.random() < 0.25:
        time["step"] = draw.choice([1, 1, 0.5])
        features.append("step")

    people = draw.choice([1, 100, round(_between(draw, 1e3, 1e9)), round(_between(draw, 1e5, 1e9))])
    parameters = {"N": people, "gamma": recovery, "beta": r0 * recovery, "day": day}
    compartments = {"S": people * (1 - seeded), "I": people * seeded, "R": 0, "C": 0}
    flows, outputs = {"I -> R": "gamma * I"}, {}
    contact = "beta * (1 - u)"
    if has("seasons"):
        contact += f" * (1 + {draw.uniform(0.05, 0.3):.3f} * cos(2 * pi * t * day / 365.25 + {draw.uniform(0, 6):.2f}))"
    if has("caution"):
        contact += f" * where(I > {draw.uniform(0.005, 0.03):.4f} * N, 0.9, 1)"
    outputs["force"] = f"{contact} * (I + 0.5 * A) / N" if has("carriers") else f"{contact} * I / N"
    if has("vectors"):
        compartments |= {"Sv": 2 * people, "Iv": 0}
        flows |= {"-> Sv": "0.2 * day * N", "Sv ->": "0.1 * day * Sv", "Iv ->": "0.1 * day * Iv"}
        flows["Sv -> Iv"] = "0.1 * day * Sv * I / N"
        outputs["force"] = f"{contact} * Iv / (2 * N)"

    chain = ["S", *(["E"] if has("latent") else []), *(["P"] if has("stiff") else []), "I"]
    rates = {
        "S": "force * S",
        "E": f"day * E / {draw.uniform(2, 6):.2f}",
        "P": f"{_between(draw, 50, 2000):.0f} * day * P",
    }
    for source, target in pairwise(chain):
        compartments.setdefault(target, 0)
        flows[f"{source} -> {target}"] = rates[source]
    if has("carriers"):
        compartments["A"] = 0
        flows |= {f"{chain[-2]} -> I": f"0.7 * {rates[chain[-2]]}", f"{chain[-2]} -> A": f"0.3 * {rates[chain[-2]]}"}
        flows["A -> R"] = "gamma * A"
    if has("hospital") or has("overflow"):
        compartments |= {"H": 0, "D": 0}
        flows |= {"I -> R": "0.95 * gamma * I", "I -> H": "0.05 * gamma * I", "H -> R": "day * H / 10"}
        flows["H -> D"] = "day * (0.01 * H + 0.05 * max(0, H - 0.002 * N))" if has("overflow") else "0.01 * day * H"
    if has("strains"):
        compartments["J"] = people * seeded / 100
        flows |= {
            "S -> J": f"1.2 * {contact} * S * J / N",
            "R -> J": f"0.2 * {contact} * R * J / N",
            "J -> R": "gamma * J",
        }
    if has("waning"):
        flows["R -> S"] = f"day * R / {draw.uniform(120, 700):.0f}"
    if has("vaccine"):
        compartments["V"] = 0
        flows["S -> V"] = "v * day * S"
    if has("births"):
        flows |= {"-> S": "day * N / 20000", **{f"{name} ->": f"day * {name} / 20000" for name in ("S", "I", "R")}}
    outputs["sick"] = "I + J" if has("strains") else "I"
    scenario = {
        "time": time,
        "parameters": parameters,
        "compartments": compartments,
        "flows": flows,
        "outputs": outputs,
    }
    return {**scenario, "equations": {"C": "force * S"}}, features


def _controls(draw, scenario, features, policy):
    """Adds the controls. Returns the random plan: fully stated policies, and steps for the others."""
    features.append(policy)
    length, unit = scenario["time"]["length"], scenario["time"]["unit"]
    choices = {"day": [1, 2, 7, 7, 14], "week": [1, 2, 4], "year": [1 / 52, 1 / 12, 0.25]}[unit]
    fine_enough = [every for every in choices if 8 <= length / every <= (400 if policy == "free" else 80)]
    every = draw.choice(fine_enough or [choices[-1] if length > 100 else choices[0]])
    periods, high = math.ceil(length / every - 1e-9), round(draw.uniform(0.3, 0.85), 2)
    control, stated, schedule = {"max": high, "every": every, "policy": policy}, {}, {}

    if policy == "free":
        knots, value, steps = _stretches(draw, periods, 1), 0.0, []
        wanted = [draw.uniform(0.1, 1) * high for _ in knots]
        change = round(high * draw.uniform(0.1, 0.4), 3) if draw.random() < 0.15 else math.inf
        for period in range(periods):
            target = wanted[sum(knot <= period for knot in knots) - 1]
            value += max(-change, min(change, target - value))
            steps.append([period * every, value])
        schedule["u"] = steps
        control |= {"max_change": change} if change < math.inf else {}
    elif policy == "levels":
        levels, hold = (
            [round(high * share, 3) for share in draw.choice([(0.5, 1), (0.3, 0.6, 1)])],
            draw.choice([1, 2, 3]),
        )
        control |= {"levels": [0, *levels], "hold": hold * every}
        schedule["u"] = [[knot * every, draw.choice(levels)] for knot in _stretches(draw, periods, hold)]
    elif policy == "window":
        start = draw.randrange(max(1, periods // 3))
        order = {"start": start * every, "length": draw.randint(1, max(1, periods - start - 1)) * every}
        order["level"] = round(high * draw.uniform(0.4, 1), 3)
        control["level"] = draw.choice([order["level"], sorted({order["level"], high}), {"min": 0, "max": high}])
        stated["u"] = {**control, **order}
        control |= {"count": 2} if draw.random() < 0.25 else {}
    else:
        people, levels = scenario["parameters"]["N"], [round(high / 2, 3), high][-draw.randint(1, 2) :]
        grid = [round(people * 0.001 * 1.6**k, 9) for k in range(9)]
        thresholds = sorted(draw.choice(grid[:7]) for _ in levels)
        choice = grid if draw.random() < 0.6 else {"min": grid[0], "max": grid[-1]}
        control |= {"signal": "sick", "hold": draw.randint(0, 2) * every, "delay": draw.randint(0, 1) * every}
        control["tiers"] = [{"level": level, "on": choice} for level in levels]
        stated["u"] = {**control, "tiers": [{"level": a, "on": b} for a, b in zip(levels, thresholds, strict=True)]}
    scenario["controls"] = {"u": control}
    if "vaccine" in features:
        scenario["controls"]["v"] = {"max": 0.01, "every": every * (1 if policy == "free" else 2)}
        schedule["v"] = [[0, draw.uniform(0.0005, 0.004)]]
    return stated, schedule


def _stretches(draw, periods, hold):
    possible = range(hold, periods, hold)
    return [0, *sorted(draw.sample(possible, min(len(possible), draw.randint(0, 4))))]


def _objective(draw, scenario, features):
    length = scenario["time"]["length"]
    effort = "u + 30 * v" if "vaccine" in features else "u"
    kinds = {
        "effort": {"minimize": f"integral({effort})"},
        "squared": {"minimize": f"integral(({effort})^2)"},
        "discounted": {"minimize": f"integral({effort})", "discount": 0.5 / length},
        "weighed": {"minimize": f"integral({effort}) / {length} + {draw.uniform(0.1, 1):.2f} * final(C) / N"},
        "infections": {"minimize": "final(C)"},
        "spared": {"maximize": "final(S)"},
        "peak": {"minimize": "peak(sick)"},
        "steady": {"minimize": f"integral({effort}) + {length / 50} * variation(u)"},
    }
    if "free" not in features and "vaccine" not in features:
        kinds["duration"] = {"minimize": "duration(u > 0)"}
    kind = draw.choice(["effort", "effort", *kinds])
    features.append(kind)
    scenario["objective"] = kinds[kind]


def _limited(draw, scenario, features):
    """Each limit's left side, sense and period."""
    length, load = scenario["time"]["length"], "H" if "H" in scenario["compartments"] else "sick"
    later = {"until": length + math.ceil(length / 2)} if draw.random() < 0.15 else {}
    sides = {"capacity": (load, "<=", later)}
    others = {
        "cases": ("final(C)", "<=", {}),
        "highest": ("peak(sick)", "<=", {}),
        "incidence": ("force * S", "<=", {"from": length // 4}),
        "untouched": ("S", ">=", {"until": max(1, length // 2)}),
    }
    sides |= {name: side for name, side in others.items() if draw.random() < 0.15}
    if {"infections", "spared", "peak"} & set(features) or draw.random() < 0.15:
        sides["budget"] = ("integral(u)", "<=", {})
    if "vaccine" in features:
        sides["supply"] = ("v * S", "<=", {})
    features += [*sides, *(["beyond"] if later else [])]
    return sides
