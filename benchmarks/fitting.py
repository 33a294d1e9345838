"""Fitting: speed beside SciPy's minimize over solve_ivp, and how often 95% intervals cover the truth.

python benchmarks/fitting.py [FITS]      FITS seeded fits for each case; default 200
"""

import csv
import json
import sys
from pathlib import Path

import numpy as np
from measuring import EPIPLAN, PUBLIC_DATA, measure, print_table

ROOT = Path(__file__).parent.parent
SCHOOL = ROOT / "src" / "epiplan" / "gallery" / "data" / "school" / "influenza_england_1978_school.csv"
ITALY = PUBLIC_DATA / "italy" / "dpc-covid19-ita-andamento-nazionale.csv"
sys.path.append(str(ROOT / "tests" / "fitting"))


def columns(path, *names):
    rows = list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))
    return [np.array([float(row[name]) for row in rows]) for name in names]


def school_by_hand():
    from scipy.integrate import solve_ivp

    (in_bed,) = columns(SCHOOL, "in_bed")

    def cost(p):
        def rates(t, x):
            return [-p[0] * x[0] * x[1] / 763, p[0] * x[0] * x[1] / 763 - p[1] * x[1]]

        means = solve_ivp(rates, (0, 14), [762, 1], "DOP853", np.arange(1, 15), rtol=1e-9, atol=1e-9).y[1]
        return np.sum(means - in_bed * np.log(means))

    return cost, {"beta": (0.5, 2, 5), "gamma": (0.05, 0.5, 2)}


def italy_by_hand():
    from scipy.integrate import solve_ivp
    from scipy.stats import nbinom

    beds, dead = (each[:70] for each in columns(ITALY, "terapia_intensiva", "deceduti"))

    def cost(p):
        r0, seed, first, lockdown, closure, to_death, stay, before, after, *sizes = p

        def rates(t, x, u):
            s, e, i, icu, dying, _ = x
            new, care = r0 * (1 - u) * s / 60.36e6 * i / 4, after + (before - after) * (1 - np.tanh((t - 20) / 14)) / 2
            deaths = dying / to_death
            return [-new, new - e / 3, e / 3 - i / 4, care * i / 4 - icu / stay, 0.01 * i / 4 - deaths, deaths]

        x = np.array([[60.36e6 - 2.01 * seed - 26, seed, seed, 26, 0.01 * seed, 0]]).T
        for start, end, u in ((0, 10, 0), (10, 15, first), (15, 28, lockdown), (28, 70, closure)):
            days = np.arange(start, end) + 1
            run = solve_ivp(rates, (start, end), x[:, -1], "DOP853", days, args=(u,), rtol=1e-9, atol=1e-9)
            x = np.hstack([x, run.y])
        pairs = zip((beds, np.diff(dead)), (x[3, :70], np.maximum(np.diff(x[5])[1:], 1e-9)), sizes, strict=True)
        return -sum(nbinom.logpmf(counts, size, size / (size + means)).sum() for counts, means, size in pairs)

    return cost, {
        "R0": (1.5, 3, 6), "seed": (100, 5000, 1e6), "first_measures": (1e-3, 0.2, 0.95), "lockdown": (1e-3, 0.6, 0.95),
        "closure": (1e-3, 0.7, 0.95), "to_death": (1, 8, 30), "stay": (2, 10, 40), "care_before": (5e-4, 0.01, 0.1),
        "care_after": (5e-4, 0.005, 0.1), "size_beds": (0.1, 10, 1e6), "size_deaths": (0.1, 10, 1e6),
    }  # fmt: skip


BY_HAND = {"school": school_by_hand, "italy": italy_by_hand}


def fit_with_scipy(name):
    """One start, on the logarithms of the parameters, and no intervals."""
    from scipy.optimize import minimize

    cost, ranges = BY_HAND[name]()
    low, start, high = np.log(list(ranges.values())).T
    found = minimize(lambda x: cost(np.exp(x)), start, method="L-BFGS-B", bounds=np.column_stack([low, high]))
    print(json.dumps(dict(zip(ranges, np.exp(found.x).tolist(), strict=True))))


def speed(name):
    ours, theirs = measure([EPIPLAN, "fit", name, "--json"]), measure([sys.executable, __file__, "--scipy", name])
    estimates, others = ours.json()["fit"], theirs.json()
    apart = max(abs(each["value"] - others[key]) / (each["high"] - each["low"]) for key, each in estimates.items())
    return name, len(estimates), f"{ours.cpu_seconds:.2f}", f"{theirs.cpu_seconds:.2f}", f"{apart:.2%}"


def coverage(fits):
    from outbreaks import DAYS, noisy, scenario, series, sir

    import epiplan

    def levels(noise, every=1, **truth):
        means = sir(**truth)[1, :60:every]
        return lambda seed: {"ill": series(noisy(means, noise, seed), noise=noise, t=DAYS[::every])}

    ill, reported = levels("poisson", cut=0.4), 0.3 * np.diff(sir(cut=0.4)[2])

    def with_cases(seed, noise="negative-binomial"):
        return {**ill(seed), "cases": series(noisy(reported, noise, seed + fits), "share * infections", "new", noise)}

    rates = {"beta": 0.5, "gamma": 0.25}
    cases = {
        "Poisson, 60 rows": (levels("poisson"), rates),
        "normal, 12 rows": (levels("normal", 5), rates),
        "negative binomial, 12 rows": (levels("negative-binomial", 5), rates),
        "negative binomial, a measure near its bound": (levels("negative-binomial", cut=0.02), {**rates, "cut": 0.02}),
        "two series": (with_cases, {**rates, "seed": 20, "cut": 0.4, "share": 0.3}),
    }
    for label, (data, truth) in cases.items():
        results = [epiplan.fit(scenario(data(seed), list(truth))).fit for seed in range(fits)]
        shares = {k: np.mean([each[k]["low"] <= v <= each[k]["high"] for each in results]) for k, v in truth.items()}
        yield label, fits, ", ".join(f"{name} {share:.1%}" for name, share in shares.items())


if __name__ == "__main__":
    if sys.argv[1:2] == ["--scipy"]:
        fit_with_scipy(sys.argv[2])
    else:
        header = ["fit", "parameters", "epiplan, CPU s", "SciPy, CPU s", "largest difference, of the interval"]
        print_table(header, map(speed, BY_HAND))
        print()
        fits = int(sys.argv[1]) if sys.argv[1:] else 200
        print_table(["simulated data", "fits", "95% intervals that cover the truth"], coverage(fits))
