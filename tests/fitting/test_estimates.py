"""Estimates against the truth of simulated data, and against SciPy's maximum of the same likelihood."""

import numpy as np
import pytest
from fitting.outbreaks import DAYS, noisy, scenario, series, sir, values, warned
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import epiplan

TRUTH = {"beta": 0.5, "gamma": 0.25}


def test_school_gives_the_published_answer():
    result = epiplan.fit("school")
    for name, (value, half) in {"beta": (1.68943, 0.0299), "gamma": (0.476116, 0.0215)}.items():
        found = result.fit[name]
        assert found["value"] == pytest.approx(value, rel=1e-5)
        assert (found["high"] - found["low"]) / 2 == pytest.approx(half, rel=5e-3)
    rows = result.observations["in_bed"]
    assert rows["fitted"] == pytest.approx(np.interp(rows["t"], result.series["t"], result.series["I"]), rel=1e-8)
    assert not warned(result, "unidentified")
    assert "Poisson" in warned(result, "misfit")[0]["message"]


@pytest.mark.parametrize("noise", ["poisson", "normal", "negative-binomial"])
def test_the_estimate_is_the_maximum_of_the_likelihood(noise):
    observed = noisy(np.diff(sir()[2]), noise, 1)
    result = epiplan.fit(scenario({"cases": series(observed, "infections", "new", noise)}))
    rows = result.observations["cases"]

    def cost(x):
        means, spread = np.diff(sir(*np.exp(x[:2]))[2]), np.exp(x[2])
        if noise == "normal":
            return -stats.norm.logpdf(observed, means, spread).sum()
        if noise == "poisson":
            return -stats.poisson.logpmf(observed, means).sum()
        return -stats.nbinom.logpmf(observed, spread**-2, 1 / (1 + means * spread**2)).sum()

    found = np.log([*values(result).values(), rows["spread"] or 1])
    best = optimize.minimize(
        cost, found, method="Nelder-Mead", options={"maxfev": 40, "initial_simplex": found + 1e-4 * np.eye(4, 3)}
    )
    assert cost(found) < best.fun + 1e-6
    assert rows["fitted"] == pytest.approx(np.diff(sir(**values(result))[2]), rel=1e-7)
    assert not result.warnings


@pytest.mark.parametrize("size", [1.0, 1e3, 1e10])
def test_exact_data_give_the_exact_truth_at_any_size(size):
    data = {"ill": series(sir(size=size, seed=1e-4 * size)[1, :60:5], noise="normal", t=DAYS[::5])}
    ranges = {"contact": (0, 5 / size), "gamma": (0.02, 1), "seed": (0, size / 10)}
    parameters = {"N": size, "contact": 1 / size, "beta": "contact * N", "seed": size / 100}
    result = epiplan.fit(scenario(data, ranges, parameters=parameters))
    assert values(result) == pytest.approx({"contact": 0.5 / size, "gamma": 0.25, "seed": 1e-4 * size}, rel=1e-7, abs=0)
    assert not result.warnings


@pytest.mark.parametrize("noise", ["poisson", "negative-binomial"])
def test_counts_in_the_billions(noise):
    data = {"ill": series(noisy(sir(size=1e10, seed=2e6)[1, :60], "poisson", 0), noise=noise)}
    result = epiplan.fit(scenario(data, parameters={"N": 1e10, "seed": 2e6}))
    assert values(result) == pytest.approx(TRUTH, rel=1e-4)
    assert all(each["low"] < each["value"] < each["high"] < each["value"] * 1.001 for each in result.fit.values())


@pytest.mark.parametrize("start", [{"beta": 0.1, "gamma": 1}, {"beta": 2, "gamma": 0.02}, {"beta": 50, "gamma": 0}])
def test_a_bad_start_does_not_matter(start):
    result = epiplan.fit(scenario({"ill": series(sir()[1, :60])}, parameters=start))
    assert values(result) == pytest.approx(TRUTH, rel=1e-6)


def test_a_seed_a_reported_share_and_a_past_measure_from_two_series():
    _, ill, total = sir(cut=0.4)
    data = {"ill": series(ill[:60]), "cases": series(0.3 * total[1:], "share * infections", "cumulative")}
    result = epiplan.fit(scenario(data, ["beta", "gamma", "seed", "cut", "share"], parameters={"seed": 200}))
    assert values(result) == pytest.approx({**TRUTH, "seed": 20, "cut": 0.4, "share": 0.3}, rel=1e-5)
    assert result.controls["u"][1] == {"from": 30, "until": 60, "value": pytest.approx(0.4, rel=1e-5)}


def test_transmission_in_steps():
    parameters = {"beta": {"steps": [[0, "early"], [20.5, "late"]]}, "early": 1, "late": 1}
    data = {"cases": series(np.diff(sir(cut=0.3, cut_at=20.5)[2]), "infections", "new")}
    result = epiplan.fit(scenario(data, {"early": (0, 2), "late": (0, 2), "gamma": (0.02, 1)}, parameters=parameters))
    assert values(result) == pytest.approx({"early": 0.5, "late": 0.35, "gamma": 0.25}, rel=1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"parameters": {"beta": "where(t < when, 0.5, 0.25)"}},
        {"parameters": {"beta": 0.5, "cut": 0.5}, "controls": {"u": {"steps": [["when", "cut"]]}}},
    ],
)
def test_the_moment_of_a_change(changes):
    made = scenario({"ill": series(sir(cut=0.5, cut_at=22.3)[1, :60])}, {"when": (5, 50)}, **changes)
    made["parameters"].update(when=30, gamma=0.25)
    assert values(epiplan.fit(made)) == pytest.approx({"when": 22.3}, rel=1e-5)


def test_a_step_model_follows_its_own_recursion():
    s, i, ill, new = 1e5 - 20, 20.0, [], []
    for _ in range(120):
        ill.append(i)
        new.append(0.5 * 0.5 * s * i / 1e5)
        s, i = s - new[-1], i + new[-1] - 0.5 * 0.25 * i
    daily = np.reshape(new, (60, 2)).sum(axis=1)
    data = {"ill": series(ill[::2]), "cases": series(daily, "infections", "new")}
    result = epiplan.fit(scenario(data, time={"step": 0.5}))
    assert values(result) == pytest.approx(TRUTH, rel=1e-6)
    assert result.observations["cases"]["fitted"] == pytest.approx(daily, rel=1e-5)


def test_a_stiff_model():
    def rates(t, x):
        infections = 0.5 * x[0] * x[2] / 1e5
        return [-infections, infections - 5000 * x[1], 5000 * x[1] - 0.25 * x[2]]

    ill = solve_ivp(rates, (0, 59), [1e5 - 20, 0, 20], "LSODA", DAYS, rtol=1e-10, atol=1e-10).y[2]
    flows = {"S -> I": None, "S -> E": "infections", "E -> I": "5000 * E"}
    result = epiplan.fit(scenario({"ill": series(ill)}, compartments={"E": 0}, flows=flows))
    assert values(result) == pytest.approx(TRUTH, rel=1e-6)


@pytest.mark.parametrize("count", [2, 30])
def test_a_model_with_groups(count):
    made = scenario(
        {"ill": series(sir()[1, :60], "sum(I)"), "first": series(sir()[1, :60] / count, 'I["0"]')},
        groups={"place": [str(each) for each in range(count)]},
        parameters={"C": {"by": ["place", "place"], "values": np.ones((count, count))}},
        compartments={
            name: {"by": "place", "initial": f"({value}) / {count}"}
            for name, value in {"S": "N - seed", "I": "seed", "R": 0}.items()
        },
        outputs={"infections": "beta * S * (C @ I) / N"},
    )
    assert values(epiplan.fit(made)) == pytest.approx(TRUTH, rel=1e-6)


def test_a_period_is_scored_on_the_inputs_in_force_during_it():
    data = {
        "level": series([1, 1, 5, 5], "gamma + 4 * u", t=[28, 29, 30, 31]),
        "new": series([1, 3, 5, 5], "gamma + 4 * (t >= 29.5)", "new", t=[28, 29, 30, 31]),
    }
    result = epiplan.fit(scenario(data, {"gamma": (0, 3)}, parameters={"cut": 1}))
    assert values(result) == pytest.approx({"gamma": 1}, rel=1e-3)
    for rows in result.observations.values():
        assert rows["fitted"] == pytest.approx(rows["observed"], rel=1e-3)


def test_a_slope_that_is_not_finite_does_not_stop_the_fit():
    data = {"root": series(np.sqrt(1e5 - sir()[:2, :60].sum(axis=0)).round(5), "sqrt(R)", noise="normal")}
    assert values(epiplan.fit(scenario(data))) == pytest.approx(TRUTH, rel=1e-5)


def test_a_model_that_never_runs_is_a_solver_error():
    with pytest.raises(epiplan.SolverError, match="finite"):
        epiplan.fit(scenario({"ill": series([1, 2, 3], "log(-I)")}))


def test_a_switch_on_the_state():
    def made(data, **parameters):
        reacting = {"infections": "beta * where(R > trigger, 0.6, 1) * S * I / N"}
        return scenario(data, {"beta": (0.1, 2), "trigger": (100, 5e4)}, outputs=reacting, parameters=parameters)

    ill = sir(cut=0.4, cut_at=22.3)[1, :60]
    recovered = 1e5 - sir(times=[22.3])[:2].sum()
    result = epiplan.fit(made({"ill": series(ill)}, trigger=1000, gamma=0.25))
    assert values(result) == pytest.approx({"beta": 0.5, "trigger": recovered}, rel=1e-4)


def test_a_moment_cannot_be_fitted_on_steps():
    parameters = {"when": 30, "beta": "where(t < when, 0.5, 0.25)"}
    with pytest.raises(epiplan.InputError, match="tanh"):
        epiplan.fit(scenario({"ill": series([20, 25])}, {"when": (5, 50)}, parameters=parameters, time={"step": 1}))
