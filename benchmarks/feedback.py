"""Closed-loop control: a long threshold run, an MPC decision beside do-mpc's, and 20 seeds of a surprising world.

python benchmarks/feedback.py [--quick]
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from measuring import EPIPLAN, measure, print_table

import epiplan

QUICK = "--quick" in sys.argv
WEEKS, HORIZON, DELAY = 100, 20, 2
Decide = Callable[[np.ndarray, list[float]], float]


def week(s, i, r, u):
    new = s * i * (1 - 0.75 * u) / 90
    return s - new + 0.04 * r, i + new - 0.5 * i, r + 0.5 * i - 0.04 * r


def with_epiplan() -> Decide:
    controller = epiplan.Controller("waning-mpc")
    return lambda state, _: controller.step(dict(zip("SIR", state, strict=True))).controls["u"]


def with_do_mpc() -> Decide:
    """The problem of `waning-mpc`, with do-mpc's defaults. It is given the state at the end of the delay for free."""
    with warnings.catch_warnings(action="ignore"):
        import do_mpc
    warnings.filterwarnings("ignore", category=FutureWarning)  # CasADi warns of how do-mpc calls NumPy

    model = do_mpc.model.Model("discrete")
    states, u = [model.set_variable("_x", name) for name in "SIR"], model.set_variable("_u", "u")
    for name, later in zip("SIR", week(*states, u), strict=True):
        model.set_rhs(name, later)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, 1
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=model.u["u"], mterm=0 * model.x["I"])
    mpc.set_rterm(u=0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = 0, 1
    mpc.bounds["upper", "_x", "I"] = mpc.terminal_bounds["upper", "I"] = 10
    mpc.setup()
    mpc.x0 = np.array([99.0, 1.0, 0.0])
    mpc.set_initial_guess()

    def decide(state: np.ndarray, queued: list[float]) -> float:
        for value in queued:
            state = np.array(week(*state, value))
        return float(mpc.make_step(state[:, None])[0, 0])

    return decide


def closed_loop(make: Callable[[], Decide], shaken: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Each decision's CPU seconds and value, and the peak. Each week, I is off the forecast by about `shaken`."""
    decide, state, masks = make(), np.array([99.0, 1.0, 0.0]), [0.0] * DELAY
    random, seconds, peak = np.random.default_rng(0), [], 0.0
    for t in range(WEEKS):
        began = time.process_time()
        masks.append(decide(state, masks[t:]))
        seconds.append(time.process_time() - began)
        state = np.array(week(*state, masks[t])) * [1, 1 + shaken * random.standard_normal(), 1]
        peak = max(peak, state[1])
    return np.array(seconds), np.array(masks[DELAY:]), peak


def decisions() -> Iterator[list[object]]:
    for world, shaken in (("exact", 0.0), ("I off by 1% a week", 0.01)):
        for name, make in (("epiplan", with_epiplan), ("do-mpc", with_do_mpc)):
            runs = [closed_loop(make, shaken) for _ in range(1 if QUICK else 3)]
            seconds, masks, peak = min(runs, key=lambda run: run[0].sum())
            times = (f"{1000 * each:.2f}" for each in (seconds[1:].mean(), seconds[masks > 0.01].mean(), seconds[0]))
            yield [world, name, *times, f"{masks[:-DELAY].sum():.4f}", f"{peak:.4f}"]


def long_runs() -> Iterator[list[object]]:
    for weeks in (2500, 5000) if QUICK else (12_500, 25_000, 50_000, 100_000):
        run = measure([EPIPLAN, "control", "waning-tiny", "--set", f"time.length={weeks}", "--json"])
        result = run.json()
        times = (f"{run.seconds:.1f}", f"{run.cpu_seconds:.1f}")
        yield [f"{weeks:,}", *times, f"{run.megabytes:.0f}", f"{result['objective']:,.2f}", result["status"]]


def surprises() -> Iterator[list[object]]:
    for controller, horizon in (("mpc", 20), ("threshold", 10), ("threshold", 20)):
        scenario = epiplan.load(
            "waning-surprised", set={"feedback.controller": controller, "feedback.horizon": horizon}
        )
        results = [epiplan.control(scenario.with_values({"feedback.seed": n})) for n in range(1, 4 if QUICK else 21)]
        peaks, costs = [each.limits["capacity"]["worst"] for each in results], [each.objective for each in results]
        ranges = (f"{min(each):.2f} / {np.median(each):.2f} / {max(each):.2f}" for each in (peaks, costs))
        yield [controller, horizon, *ranges, f"{sum(each.status == 'ok' for each in results)} of {len(results)}"]


if __name__ == "__main__":
    print("waning-tiny under the threshold controller, whole process, with its JSON\n")
    print_table(["weeks", "seconds", "CPU seconds", "MB", "objective", "status"], long_runs())
    print(
        "\nOne decision of waning-mpc, in CPU milliseconds. epiplan builds its solver in the first; do-mpc, before it\n"
    )
    print_table(
        ["world", "controller", "mean after the first", "mean while masks are on", "first", "cost", "peak"], decisions()
    )
    print("\nwaning-surprised over seeds: least / median / greatest\n")
    print_table(["controller", "horizon", "peak (ceiling 10)", "cost", "under the ceiling"], surprises())
