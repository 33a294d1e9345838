"""Results of every kind, each made once."""

import datetime as dt
import functools

import pytest

import epiplan

ODD = "</script><img src=x onerror=alert(1)> \"q\" 'r' \\ a.b &amp; <!--"
TOWNS = [ODD, "constructor", "__proto__", "St. Mary's", *(f"town {number}" for number in range(26))]

SIR = {
    "title": "SIR",
    "time": {"length": 100},
    "parameters": {"beta": 0.5, "gamma": 0.25, "cap": 0.1},
    "compartments": {"S": 0.99, "I": 0.01, "R": 0},
    "flows": {"S -> I": "beta * (1 - u) * S * I", "I -> R": "gamma * I"},
    "outputs": {"Rt": "beta * (1 - u) * S / gamma", "infected": "final(I + R)"},
    "controls": {"u": {"label": "Distancing", "max": 0.5, "every": 5}},
    "objective": {"minimize": "integral(u)"},
    "limits": {"capacity": "I <= cap"},
}
REGIONS = {
    "title": ODD,
    "notes": ODD,
    "time": {"length": 60, "start": dt.date(2021, 2, 1), "today": 7},
    "groups": {"town": TOWNS},
    "parameters": {
        "beta": {"by": "town", "values": [0.6 - 0.01 * number for number in range(30)]},
        "N": {"by": "town", "values": [1000 + 100 * number for number in range(30)]},
    },
    "compartments": {"S": {"by": "town", "initial": "N - 5"}, "I": {"by": "town", "initial": 5}, "image": 0},
    "flows": {"S -> I": "beta * (1 - u) * (1 - v) * S * I / N", "I ->": "I / 4", "-> image": "sum(I) / 4"},
    "outputs": {"share": "I / N"},
    "controls": {"u": {"label": ODD}, "v": {"label": ODD, "by": "town"}},
    "limits": {
        "beds": "I <= 0.1 * N",
        "all": {"rule": "sum(I) <= 5000", "from": 10, "until": 90},
        "budget": "integral(u) <= 10",
        "each": "integral(v) <= 8",
    },
}
REGIONS_SCHEDULE = {
    "t": [7, 14, 28, 42],
    "u": [0, 0.2, 0.2, 0],
    **{f"v[{town}]": [0, 0.3 - 0.01 * number, 0.01 * number, 0] for number, town in enumerate(TOWNS)},
}
UNCERTAIN = {**SIR, "uncertainty": {"parameters": {"gamma": "uniform(0.249, 0.251)", "beta": "normal(0.5, 0.05)"}}}
LONG = {**SIR, "time": {"length": 20_000, "step": 1}, "flows": {**SIR["flows"], "R -> S": "R / 2000", "-> I": "1e-9"}}


def _in_process(verb, *arguments, **options):
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1) as executor:
        return verb(*arguments, executor=executor, **options)


MAKERS = {
    "plan": lambda: epiplan.plan(SIR, explain=True),
    "window": lambda: epiplan.plan("washington"),
    "regions": lambda: epiplan.simulate(REGIONS, schedule=REGIONS_SCHEDULE),
    "risk": lambda: epiplan.simulate(UNCERTAIN, schedule={"t": [0, 10, 25], "u": [0, 0.3, 0]}),
    "long": lambda: epiplan.simulate(LONG),
    "bare": lambda: epiplan.simulate({"time": {"length": 3}, "compartments": {"x": 0}, "outputs": {"y": "log(x)"}}),
    "fit": lambda: epiplan.fit("school", holdout=3),
    "loop": lambda: epiplan.control(epiplan.load("waning-surprised", set={"time.length": 30})),
    "check": lambda: epiplan.check(SIR),
    "compare": lambda: _in_process(
        epiplan.compare, {ODD: SIR, "weekly": "waning", "dated": "washington-actual"}, "simulate"
    ),
    "curve": lambda: _in_process(epiplan.sweep, SIR, {"beta": [0.3, 0.4, 0.6, "nonsense"]}, "simulate"),
    "grid": lambda: _in_process(epiplan.sweep, SIR, {"beta": [0.3, 0.4, 0.5], "cap": [0.05, 0.1]}, "simulate"),
    "cube": lambda: _in_process(
        epiplan.sweep, SIR, {"cap": [0.05, 0.1], "beta": [0.3, 0.4, 0.5], "gamma": [0.2, 0.25]}, "simulate"
    ),
}


@pytest.fixture(scope="session")
def results():
    return functools.cache(lambda kind: MAKERS[kind]())


@pytest.fixture(params=MAKERS)
def any_result(request, results):
    return results(request.param)


@pytest.fixture
def odd():
    return ODD
