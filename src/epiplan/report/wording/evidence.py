"""How a result was come by, in sentences: its draws, its controller, and how well its fit forecasts."""

from epiplan.report.wording.rows import tightest_first
from epiplan.report.wording.terms import Content, by_stem, clock_of, in_unit, known, label_of, percent, with_unit
from epiplan.words import amount, counted, listing

_MOST_DRIVERS, _MOST_GROUPS, _MOST_NAMED = 3, 6, 5
_CONTROLLERS = {"threshold": "The threshold controller", "mpc": "Model predictive control", "rule": "The stated rule"}


def risks(result: Content) -> list[str]:
    """What the limits were checked on, and which parameters drive the risk of each."""
    uncertainty = result.get("uncertainty")
    if not uncertainty:
        return []
    draws = counted(uncertainty["draws"], "listed future" if uncertainty["kind"] == "futures" else "fresh draw")
    names = list(uncertainty["parameters"])
    varied = names if len(names) <= _MOST_NAMED else [counted(len(names), "uncertain value")]
    varied += ["chance events"] * uncertainty["events"]
    checked = f"Checked on {draws}{f' of {listing(varied)}' if varied else ''}."
    mean = " The objective is their mean." if result.get("objective") is not None else ""
    sentences = [f"{checked}{mean} The central run has the values in [parameters]."]
    for entries in by_stem(result["limits"]).values():
        name = tightest_first(entries)[0]
        drivers = [each for each in entries[name].get("drivers", [])[:_MOST_DRIVERS] if each["share"] >= 0.02]
        if drivers and 0 < entries[name]["risk"] < 1:
            sentences.append(
                f"The risk to {name} depends most on {listing([_driver(result, each) for each in drivers])}."
            )
    return sentences


def _driver(result: Content, driver: Content) -> str:
    low, high = (percent(driver[key], 3) for key in ("risk_when_low", "risk_when_high"))
    return f"{label_of(result, driver['parameter'])} ({low} in its lowest fifth, {high} in its highest)"


def steering(result: Content) -> list[str]:
    """How the controller of a closed loop worked, and what it learned."""
    decisions = result.get("decisions")
    if not decisions:
        return []
    clock, name = clock_of(result), _CONTROLLERS.get(decisions["controller"], "The controller")
    delay = f", and took effect {clock.span(decisions['delay'])} later" if decisions["delay"] else ""
    made = f"{name} made {counted(len(decisions['t']), 'decision')}."
    sentences = [f"{made} Each looked {clock.span(decisions['horizon'])} ahead{delay}."]
    if world := result["about"].get("world"):
        told = listing(list(by_stem(decisions["reports"])))
        sentences.append(f'The figures are those of the world "{world}", which it knew only by reports of {told}.')
    sentences += [
        f"Its estimate of {parameter} went from {amount(values[0])} to {amount(values[-1])}."
        for parameter, values in decisions["parameters"].items()
    ]
    return sentences


def forecasts(result: Content) -> list[str]:
    """How each series' held-out rows were forecast."""
    holdout = result.get("holdout")
    if not holdout:
        return []
    sentences = [f"The last {clock_of(result).span(holdout['length'])} of data were kept back from the fit."]
    for name, score in holdout["series"].items():
        inside = f"{round(score['coverage'] * score['count']):,} of {counted(score['count'], 'observation')}"
        sentences.append(
            f"{result['observations'][name].get('label') or name}: the forecast is off by {amount(score['error'])} on "
            f"average, against {amount(score['no_change_error'])} for assuming no change. "
            f"Its 95% range holds {inside}."
        )
    return sentences


def estimate_rows(result: Content) -> list[tuple[str, str, str]]:
    """Each fitted parameter with its interval. Outside `fit`, one with many groups is told by its median group."""
    rows = []
    for name, entries in by_stem(result["fit"]).items():
        if len(entries) > _MOST_GROUPS and result["command"] != "fit":
            values = sorted(each["value"] for each in entries.values())
            low, middle, high = (in_unit(result, name, values[at]) for at in (0, len(values) // 2, -1))
            rows.append((with_unit(result, name), middle, f"groups range from {low} to {high}"))
            continue
        for entry, each in entries.items():
            bounded = known(each["low"]) and known(each["high"])
            ends = (
                " to ".join(in_unit(result, name, each[key]) for key in ("low", "high")) if bounded else interval(each)
            )
            rows.append((with_unit(result, entry), in_unit(result, name, each["value"]), ends))
    return rows


def interval(estimate: Content, keys: tuple[str, str] = ("low", "high")) -> str:
    low, high = (estimate.get(key) for key in keys)
    return f"{amount(low)} to {amount(high)}" if known(low) and known(high) else "not bounded"
