"""The decision to take now, in sentences."""

from epiplan.report.wording.terms import (
    Content,
    by_stem,
    clock_of,
    group,
    in_unit,
    known,
    label_of,
    limited,
    on,
    percent,
    scenario_of,
    stem,
    unit_of,
)
from epiplan.words import amount, counted

MOST_TOLD = 4  # controls or limits that each get a sentence


def level_name(result: Content, control: str, value: float, name: str | None = None) -> str:
    """A stage by its name, or else by its level."""
    stages = result["about"]["controls"][stem(control)].get("stages") or {}
    named = name or next((each for each, level in stages.items() if level == value and not group(control)), None)
    level, unit = in_unit(result, control, value, 3), unit_of(result, control)
    return named or (
        "no measures" if not value else f"{level} {unit}" if unit not in ("", "share") else f"level {level}"
    )


def control_name(result: Content, control: str) -> str:
    label = result["about"]["controls"][stem(control)]["label"] or stem(control)
    return f"{label}, {group(control)}" if group(control) else label


def what_to_do(result: Content) -> list[str]:
    """A sentence for each control: the decision now, with its dates."""
    decisions = result.get("decision") or {}
    if regions := result.get("regions"):
        changes = [each["change"] for each in decisions.values()]
        told = (
            f"{changes.count('tighten'):,} should tighten, {changes.count('relax'):,} relax and "
            f"{changes.count('keep'):,} keep their measures"
        )
        return [f"Of {counted(len(regions), 'region')}, {told}."]
    shown = [
        (name, each)
        for entries in by_stem(decisions).values()
        if len(entries) <= MOST_TOLD
        for name, each in entries.items()
    ]
    return [
        (f"{control_name(result, name)}: " if len(decisions) > 1 or (each["value"] and not each["name"]) else "")
        + _decision(result, name, each)
        for name, each in shown
    ]


def _decision(result: Content, name: str, decided: Content) -> str:
    clock, stage = clock_of(result), level_name(result, name, decided["value"], decided["name"])
    if decided["change"] != "keep":
        verbs = ("Relax", "Tighten") if decided["name"] or not decided["value"] else ("Lower", "Raise")
        move = f"{verbs[decided['change'] == 'tighten']} to {stage}"
        notice = f": announce it {on(clock, decided['announce'])}, in force" * (decided["from"] > decided["announce"])
        opening = f"{move}{notice} from {clock.when(decided['from'])}."
    else:
        opening = f"Keep {stage}." if decided["value"] else "No measures need to be announced now."
    if result["about"]["controls"][stem(name)]["policy"] == "trigger":
        return f"{opening} Review {on(clock, decided['review'])}."
    coming = next(
        (each for each in (result.get("announcements") or {}).get(name, []) if each["from"] > decided["from"]), None
    )
    if coming and not decided["value"]:
        later = level_name(result, name, coming["value"], coming["name"])
        notice = f", to be announced {on(clock, coming['announce'])}" * (coming["from"] > coming["announce"])
        return f"{opening} The first step is {later} from {clock.when(coming['from'])}{notice}."
    if coming and result["about"]["controls"][stem(name)]["policy"] == "window":
        return f"{opening} It lasts {clock.span(coming['from'] - decided['from'])}."
    return opening


def decision_details(result: Content) -> list[str]:
    """What would change the decision, the chance of passing each limit, and what is needed where none holds."""
    sentences, clock, few = [], clock_of(result), not result.get("regions")
    for name, limit in result["limits"].items():
        resting = result["baseline"]["limits"].get(name, {}).get("risk")
        if limit.get("risk") is not None and resting is not None and few and len(result["limits"]) <= MOST_TOLD:
            chances = f"{risk_text(limit['risk'])} with this plan and {risk_text(resting)} without"
            sentences.append(
                f"The chance of passing the limit on {label_of(result, limited(result, name)).lower()} is "
                f"{chances}; {percent(limit['risk_allowed'])} is accepted."
            )
    for name, short in list((result.get("shortfall") or {}).items())[:MOST_TOLD]:
        needed = in_unit(result, limited(result, name), short["needed"])
        sentences.append(
            f"{label_of(result, name, 'limits.')}: room for {needed} is needed by {clock.when(short['by'])}, "
            f"against {amount(result['limits'][name]['bound'])} now."
        )
    for name, decided in (result.get("decision") or {}).items():
        if (step := decided.get("next")) and len(result["decision"]) <= MOST_TOLD:
            waits = decided["change"] == "keep" and known(step["relax"]) and step["signal"] < step["relax"]
            held = ", once this stage has lasted its least time" * waits
            signal = str(scenario_of(result)["controls"][stem(name)]["signal"])
            moves = [
                f"{verb} {amount(step[key], 3)}"
                for key, verb in (("tighten", "tightens at"), ("relax", "relaxes below"))
                if known(step[key])
            ]
            sentences.append(
                f"The rule's signal ({label_of(result, signal)}) is {amount(step['signal'], 3)} now; it "
                f"{' and '.join(moves)}{held}."
            )
    return sentences


def region_decision(result: Content, region: Content) -> str:
    """As in "tighten: Closures"."""
    decisions = region["decision"].items()
    return "; ".join(
        f"{each['change']}: {level_name(result, name, each['value'], each['name'])}" for name, each in decisions
    )


def risk_text(share: float) -> str:
    return "under 0.1%" if share < 0.001 else percent(share)
