"""Features that are added to a generated scenario, each with the same written out in what the referee can read."""

import copy
import math
import re

import numpy as np

_TOWNS = {"north": 1.0, "south": 0.85}  # and how readily each passes the disease on
RISK = 0.1


def delay(scenario):
    """Delays admission by a gamma distribution of two stages. Returns the entries that say the same by hand."""
    flows, values = scenario["flows"], scenario["parameters"]
    severe = flows.pop("I -> H")
    flows |= {"I ->": f"{severe} + {flows.get('I ->', 0)}", "-> H": f"delay({severe}, 4 / day, sqrt(8) / day)"}
    steady = 0.05 * values["gamma"] * scenario["compartments"]["I"] * 2 / values["day"]
    chain = {"-> W1": severe, "W1 -> W2": "day * W1 / 2", "W2 ->": "day * W2 / 2", "-> H": "day * W2 / 2"}
    return {"compartments": {"W1": steady, "W2": steady}, "flows": chain}


def deliveries(scenario, written_out, witness):
    """Doses arrive in three lots, each 2% more than the random plan gives before the next."""
    length, every = scenario["time"]["length"], scenario["controls"]["v"]["every"]
    ends = sorted({*(every * math.ceil(length * share / every) for share in (0.25, 0.5)), length})
    ends = [end for end in ends if end <= length]
    needed = (1.02 * np.interp(ends, witness.series["t"], witness.series["Given"])).tolist()
    lots = [[moment, lot] for moment, lot in zip(ends, np.diff(needed).tolist(), strict=False)]
    scenario["compartments"]["Stock"] = {"initial": needed[0], **({"add": lots} if lots else {})}
    scenario["equations"]["Stock"] = "-v * day * S"
    scenario["limits"]["stock"] = "Stock >= 0"
    for end, total in zip(ends, needed, strict=True):
        written_out["limits"][f"stock {end}"] = {
            "rule": f"Given + {needed[-1] - total!r} <= {needed[-1]!r}",
            "until": end,
        }


def in_towns(scenario):
    """Two towns under the same measures. Whatever is limited, paid for or watched is the sum over both."""
    scenario, summed = copy.deepcopy(scenario), _replacing(scenario, r"sum(\g<0>)")
    scenario["groups"] = {"town": list(_TOWNS)}
    beta = scenario["parameters"]["beta"]
    scenario["parameters"]["beta"] = {"by": "town", "values": [beta * each for each in _TOWNS.values()]}
    scenario["compartments"] = {
        name: {"by": "town", "initial": each} for name, each in scenario["compartments"].items()
    }
    scenario["outputs"]["force"] += " + 0.02 * beta * (1 - u) * sum(I) / N"
    _rewrite_goals(scenario, summed)
    return scenario


def towns_written_out(scenario):
    """What `in_towns` makes, with a copy of each compartment, flow and output for each town."""
    flat = {**copy.deepcopy(scenario), "compartments": {}, "flows": {}, "equations": {}, "outputs": {}}
    for town, factor in _TOWNS.items():
        own = _replacing(scenario, rf"\g<0>_{town}", "beta")
        flat["parameters"][f"beta_{town}"] = scenario["parameters"]["beta"] * factor
        for table in ("compartments", "flows", "equations", "outputs"):
            flat[table] |= {
                own(key): own(each) if isinstance(each, str) else each for key, each in scenario[table].items()
            }
        flat["outputs"][f"force_{town}"] += f" + 0.02 * beta_{town} * (1 - u) * (I_north + I_south) / N"
    _rewrite_goals(flat, _replacing(scenario, r"(\g<0>_north + \g<0>_south)"))
    return flat


def uncertain(scenario, drifting):
    """Transmission is known to 3%, or wanders by 2% a week."""
    beta, day = scenario["parameters"]["beta"], scenario["parameters"]["day"]
    scenario["uncertainty"] = {"risk": RISK}
    if drifting:
        scenario["drift"] = {"beta": {"sd": 0.02, "every": 7 / day, "memory": 28 / day}}
    else:
        scenario["uncertainty"]["parameters"] = {"beta": f"lognormal({beta!r}, 0.03)"}


def future(scenario, rng):
    """One course of `beta` under `uncertain`."""
    beta, length = scenario["parameters"]["beta"], scenario["time"]["length"]
    if "drift" not in scenario:
        return [{"from": 0, "until": length, "value": beta * math.exp(rng.normal(0, 0.03))}]
    drift, x, course = scenario["drift"]["beta"], 0.0, []
    for start in np.arange(0, length - 1e-9, drift["every"]).tolist():
        course.append({"from": start, "until": min(start + drift["every"], length), "value": beta * math.exp(x)})
        x = x * math.exp(-drift["every"] / drift["memory"]) + rng.normal(0, drift["sd"])
    return course


def _replacing(scenario, replacement, *more):
    names = re.compile(rf"\b({'|'.join([*scenario['compartments'], *scenario['outputs'], *more])})\b")
    return lambda text: names.sub(replacement, text)


def _rewrite_goals(scenario, change):
    for table in (scenario["objective"], *scenario["limits"].values(), *scenario["controls"].values()):
        table |= {key: change(table[key]) for key in ("minimize", "maximize", "rule", "signal") if key in table}
