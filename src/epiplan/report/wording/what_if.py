"""The tables of --explain: the cost of waiting, the sensitivity and the frontier."""

from epiplan.report.wording.decisions import risk_text
from epiplan.report.wording.rows import figure_text
from epiplan.report.wording.section import Section
from epiplan.report.wording.terms import (
    Content,
    clock_of,
    in_unit,
    label_of,
    percent,
)
from epiplan.words import amount


def evidence_sections(result: Content) -> list[Section]:
    return [each for each in (_waiting(result), _sensitivity(result), _frontier(result)) if each]


def _waiting(result: Content) -> Section:
    costs = [each for each in result.get("cost_of_delay") or [] if each.get("figures")]
    names = [name for name in (costs[0]["figures"] if costs else ()) if "[" not in name][:3]
    rows = [
        (
            clock_of(result).when(each["start"]),
            amount(each["objective"]),
            *(figure_text(result, name, each["figures"].get(name)) for name in names),
        )
        for each in costs
    ]
    heads = ("First decision", label_of(result, "objective").capitalize(), *(label_of(result, name) for name in names))
    return Section("The cost of waiting", (), heads, rows if len(rows) > 1 else [])


def _sensitivity(result: Content) -> Section:
    rows = [
        (
            label_of(result, name),
            " to ".join(in_unit(result, name, each[end]["value"], 3) for end in ("low", "high")),
            " to ".join(amount(each[end]["objective"], 3) for end in ("low", "high")),
            " to ".join(risk_text(each[end]["risk"]) for end in ("low", "high")),
            "changes" if each["decision_changes"] else "stays",
        )
        for name, each in (result.get("sensitivity") or {}).items()
    ]
    return Section(
        "If an assumption is off",
        (),
        ("", "Its 5% to 95% value", "Objective", "This plan's risk", "The decision"),
        rows,
    )


def _terms(point: Content) -> list[str]:
    bound = [f"a bound of {amount(point['bound'])}"] if point["bound"] is not None else []
    return bound + ([f"a risk of {percent(point['risk'])}"] if point["risk"] is not None else [])


def _frontier(result: Content) -> Section:
    rows = [
        (
            f"{label_of(result, each['limit'], 'limits.')}: {' and '.join(_terms(each))}",
            amount(each["objective"]) if each["objective"] is not None else "no plan holds",
        )
        for each in result.get("frontier") or []
    ]
    return Section("With tighter or looser limits", (), ("", "Least objective"), rows)
