"""The reasons behind a plan, in sentences."""

import math

from epiplan.report.wording.calendar import stages
from epiplan.report.wording.rows import figure_text
from epiplan.report.wording.terms import Content, by_stem, change, clock_of, known, label_of, percent
from epiplan.words import amount, listing

_MOST_PRICES = 3


def explanations(result: Content) -> list[str]:
    """The diagnosis, then the trade-offs. Warnings are not among them."""
    return [*([result["diagnosis"]["message"]] if result.get("diagnosis") else []), *trade_offs(result)]


def trade_offs(result: Content) -> list[str]:
    """Prices, what simplicity and delay cost, and the alternatives."""
    if "runs" in result or "about" not in result:
        return []
    parts = (_prices, _fixed_course, _simplicity, _uniform, _delay, _alternatives)
    return [sentence for part in parts for sentence in part(result)]


def _maximizing(result: Content) -> bool:
    return (result["about"]["objective"] or {}).get("sense") == "maximize"


def _with_share(gain: float, result: Content) -> str:
    objective = abs(result.get("objective") or 0.0)
    return f"{amount(gain, 3)} ({percent(gain / objective)})" if objective else amount(gain, 3)


def _prices(result: Content) -> list[str]:
    sentences = []
    for name, entries in by_stem(result.get("limits") or {}).items():
        offers = []
        for entry_name, entry in entries.items():
            # A price is a slope, so it is quoted for a round step of a few percent of the bound.
            size = abs(entry["bound"] or 0.0) or abs(entry["worst"] or 0.0)
            step = 10 ** math.floor(math.log10(size / 20)) if known(size) and size > 1e-12 else 1.0
            gain = abs(entry["price"]) * step if known(entry.get("price")) else 0.0
            if gain > 1e-7 * abs(result.get("objective") or 0.0):
                offers.append((abs(entry["price"]), entry_name, step, gain, entry["bound"]))
        direction = "more" if result["about"]["limits"][name]["sense"] == "<=" else "less"
        for _, entry_name, step, gain, bound in sorted(offers, reverse=True)[:_MOST_PRICES]:
            effect = "add about {} to" if _maximizing(result) else "save about {} of"
            opening = f"{amount(step)} {direction} on the bound of {entry_name} (now {amount(bound)})"
            sentences.append(f"{opening} would {effect.format(_with_share(gain, result))} the objective.")
    return sentences


def _fixed_course(result: Content) -> list[str]:
    if not (fixed := result.get("fixed_course")):
        return []
    if fixed["objective"] is None:
        return ["No single order, fixed now for all futures, was found that holds."]
    return [
        f"One order, fixed now for all futures, would score {amount(fixed['objective'])} against this rule's "
        f"{amount(result['objective'])}."
    ]


def _simplicity(result: Content) -> list[str]:
    free, objective = result.get("free_objective"), result.get("objective")
    if free is None or objective is None or result["status"] != "ok":
        return []
    cost = (free - objective) if _maximizing(result) else (objective - free)
    if cost < -1e-2 * abs(objective) and result.get("stage_chances"):
        return [
            f"Any course fixed now, however finely graded, would score {amount(free)}: a rule does better, "
            "since it waits to see."
        ]
    if cost <= 1e-3 * abs(objective):
        return [f"Simplicity costs nothing: a plan free to change at every decision scores {amount(free)}."]
    opening = (
        f"A plan free to change at every decision would score {amount(free)} against this plan's {amount(objective)}"
    )
    return [f"{opening}: simplicity costs {amount(cost, 3)}."]


def _uniform(result: Content) -> list[str]:
    uniform = result.get("uniform")
    if not uniform or uniform.get("objective") is None:
        return []
    score = f"{amount(uniform['objective'])} ({change(uniform['objective'], result['objective'])})"
    outcome = "" if uniform["holds"] else ", and break a limit"
    return [f"Giving every group the same would score {score}{outcome}.{_figures_beside(uniform, result)}"]


def _figures_beside(other: Content, result: Content) -> str:
    told = []
    for name in (name for name in other.get("figures", {}) if "[" not in name):
        its, own = (figure_text(result, name, each["figures"][name]) for each in (other, result))
        told += [f"{label_of(result, name).lower() if label_of(result, name) != name else name} {its} (here {own})"] * (
            its != own
        )
    return f" It has {listing(told[:3])}." if told else ""


def _delay(result: Content) -> list[str]:
    if "latest_start" not in result:
        return []
    clock, latest = clock_of(result), result["latest_start"]
    if latest is None:
        return []
    if latest >= clock.length:
        return ["The limits hold even if measures never start."]
    if latest <= clock.today:
        return ["There is no time to wait: with any later start, no plan was found that holds."]
    sentences = [f"Measures can wait until {clock.when(latest)} at the latest, and the limits still hold."]
    costs = [
        f"{amount(each['objective'])} from {clock.when(each['start'])}" for each in result.get("cost_of_delay") or []
    ]
    return sentences + ([f"The best objective for each earliest start: {'; '.join(costs)}."] if costs else [])


def _alternatives(result: Content) -> list[str]:
    sentences = []
    for other in result.get("alternatives") or []:
        told = stages({"about": result["about"], "controls": other["controls"]})
        active = [stage for stage in told if stage.mean]
        course = ""
        if active:
            main = max(active, key=lambda stage: abs(stage.mean) * (stage.end - stage.start))
            course = f" Its main stage has {main.label} {main.text} ({main.period})."
        score = f"{amount(other['objective'])} ({change(other['objective'], result['objective'])})"
        sentences.append(f"A plan of another kind scores {score}.{course}{_figures_beside(other, result)}")
    return sentences
