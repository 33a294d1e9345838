"""The model behind a result, and how to run it again."""

import json
from collections.abc import Mapping
from typing import Any

from epiplan.core.words import amount, listing
from epiplan.outputs.briefing.diagram import diagram
from epiplan.outputs.briefing.markup import Html, folded, joined, part, section, table, tag
from epiplan.outputs.wording import clock_of
from epiplan.outputs.wording.terms import Content

CAVEAT = (
    "A plan is only as good as its model. The figures here follow from the assumptions below; "
    "they say what would happen if those were true, and are no check that they are."
)
_LONGEST = 160


def assumptions(result: Content, title: str = "Assumptions") -> Html:
    about, written = result["about"], result["provenance"]["scenario"]
    flows = [
        (str(number), f"{flow['from'] or 'outside'} → {flow['to'] or 'outside'}", _code(flow["rate"]))
        for number, flow in enumerate(about["flows"], 1)
    ]
    parameters = [
        (name, _code(value), _evaluated(result, name, value)) for name, value in written.get("parameters", {}).items()
    ]
    return section(
        title,
        tag("p", about["notes"], class_="notes") if about["notes"] else None,
        tag("p", _time(result)),
        part(
            "Compartments and flows",
            diagram(list(about["compartments"]), about["flows"]),
            table(["", "Flow", f"Amount a {about['time']['unit']}"], flows),
        ),
        part("Equations", table(["Compartment", "Starts at", "Equation"], _equations(result))),
        part("Parameters", table(["Name", "As written", "Value"], parameters, numbers=[2], most=40)),
        part("Outputs", _as_written(written.get("outputs"))),
        part("Controls", table(["Name", "Measure", "As written"], _controls(about, written))),
        part("Objective and limits", _as_written({**written.get("objective", {}), **written.get("limits", {})})),
        (part(name.capitalize(), _as_written(written.get(name))) for name in ("uncertainty", "fit", "feedback")),
    )


def _time(result: Content) -> str:
    clock = clock_of(result)
    sentences = [f"The run covers {clock.period(0, clock.length)}."]
    if clock.today:
        sentences.append(f"Decisions, limits and totals count from {clock.when(clock.today)}.")
    if clock.step:
        sentences.append(f"The model moves in steps of {clock.span(clock.step)}.")
    for name, labels in result["about"]["groups"].items():
        sentences.append(f"There are {len(labels):,} groups by {name}: {listing(labels, 20)}.")
    return " ".join(sentences)


def _equations(result: Content) -> list[tuple[str, Html, Html]]:
    about, written = result["about"], result["provenance"]["scenario"]
    step, rows = about["time"]["step"], []
    for name in about["compartments"]:
        signs = [
            ("+" if flow["to"] == name else "−", flow["rate"])
            for flow in about["flows"]
            if name in (flow["from"], flow["to"])
        ]
        terms = " ".join(
            f"{sign} ({rate})" if set("+-") & set(_outside_brackets(rate)) else f"{sign} {rate}" for sign, rate in signs
        )
        rate = written.get("equations", {}).get(name, terms.removeprefix("+ ") or 0)
        equation = f"{name}(t + {step:g}) = {name} + {step:g} × ({rate})" if step else f"d{name}/dt = {rate}"
        rows.append((name, _code(written["compartments"][name]), tag("code", equation)))
    return rows


def _outside_brackets(text: str) -> str:
    depth, kept = 0, []
    for letter in text:
        depth += (letter in "([") - (letter in ")]")
        kept.append("" if depth else letter)
    return "".join(kept)


def _evaluated(result: Content, name: str, written: Any) -> str:
    value = result["about"]["parameters"].get(name)
    return "" if value is None else amount(value, 6) + (" (fitted)" if name in result.get("fit", {}) else "")


def _controls(about: Content, written: Content) -> list[tuple[str, str, Html]]:
    return [
        (
            name,
            control["label"],
            _code({key: value for key, value in written["controls"][name].items() if key != "label"} or "defaults"),
        )
        for name, control in about["controls"].items()
    ]


def _as_written(entries: Content | None) -> Html:
    return table([], [(name, _code(value)) for name, value in (entries or {}).items()])


def _code(value: Any) -> Html:
    return tag("code", _text(value))


def _text(value: Any, nested: bool = False) -> str:
    """A value of the scenario in short. Long lists are cut; the whole is under Provenance."""
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{key} = {_text(each, True)}" for key, each in value.items())
        return f"{{ {pairs} }}" if nested else pairs
    if isinstance(value, list):
        items = ", ".join(_text(each, True) for each in value[:40])
        return (
            f"[{items}]"
            if len(items) <= _LONGEST and len(value) <= 40
            else f"[{items[:_LONGEST]} … {len(value):,} in all]"
        )
    return str(value).lower() if isinstance(value, bool) else str(value)


def provenance(result: Content) -> Html:
    source = result["provenance"]
    rows = [("Made by", joined(f"epiplan {source['version']}, ", tag("code", result["command"])))]
    rows += [("Seed", joined(str(source["seed"])))] if source.get("seed") is not None else []
    rows += [(name, joined("SHA-256 ", tag("code", digest))) for name, digest in source["files"].items()]
    scenario = json.dumps(source["scenario"], indent=1, ensure_ascii=False, default=str)
    return section(
        "Provenance",
        table([], rows),
        folded("The whole scenario, with its bases and overrides applied", tag("pre", scenario)),
    )
