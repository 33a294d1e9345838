"""The model behind a result, and how to run it again."""

import json
import re
from collections.abc import Sequence
from itertools import groupby

from epiplan.report.briefing.diagram import diagram
from epiplan.report.briefing.markup import Html, folded, joined, part, table, tag
from epiplan.report.wording.assumptions import Assumption, assumptions
from epiplan.report.wording.terms import Content
from epiplan.words import amount

_NUMBER = re.compile(r"-?[\d.]+(e[-+]?\d+)?")
_FORMULAS = ("Compartments at t = 0", "Equations", "Parameters", "Outputs", "Objective")


def model(result: Content) -> Html:
    about = result["about"]
    flows = [
        (f"{number}. {flow['from'] or 'outside'} → {flow['to'] or 'outside'}", tag("code", flow["rate"]))
        for number, flow in enumerate(about["flows"], 1)
    ]
    world = f"This is the world that the controller faced: {about['world']}." if about.get("world") else None
    return joined(
        tag("p", about["notes"], class_="notes") if about["notes"] else None,
        tag("p", world, class_="aside") if world else None,
        part(
            "Compartments and flows",
            diagram(list(about["compartments"]), about["flows"]),
            table(["Flow", f"Amount moved in a {about['time']['unit']}"], flows, style="listing"),
        ),
        (part(name, _listing(list(rows))) for name, rows in groupby(assumptions(result), lambda row: row.section)),
    )


def _listing(rows: Sequence[Assumption]) -> Html:
    cells = [(f"{row.name} =" if row.section == "Equations" else row.name, _meaning(row)) for row in rows]
    return table([], cells, most=40, style="listing")


def _meaning(row: Assumption) -> Html:
    """As written, and then what that comes to."""
    if row.value is not None and _NUMBER.fullmatch(row.text):
        return tag("code", amount(row.value, 6))
    text = tag("code", row.text) if row.section in _FORMULAS else joined(row.text)
    if row.value is None:
        return text
    return joined(text, " ", tag("span", row.comes_to, class_="aside"))


def provenance(result: Content) -> Html:
    source = result["provenance"]
    rows = [("Made by", joined(f"epiplan {source['version']}, ", tag("code", result["command"])))]
    rows += [("Seed", joined(str(source["seed"])))] if source.get("seed") is not None else []
    rows += [(name, joined("SHA-256 ", tag("code", digest))) for name, digest in source["files"].items()]
    scenario = tag("pre", json.dumps(source, indent=1, ensure_ascii=False, default=str))
    return joined(
        table([], rows, style="listing"), folded("The whole scenario, with its bases and overrides applied", scenario)
    )
