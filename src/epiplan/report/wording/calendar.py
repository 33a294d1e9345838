"""The plan as a few stages with dates, and standing rules in words."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from epiplan.model.clock import Clock
from epiplan.model.graph import Array
from epiplan.report.wording import shapes
from epiplan.report.wording.terms import Content, by_stem, clock_of, group, in_unit, label_of, on, scenario_of, stem
from epiplan.words import amount, listing

TOLD_ONE_BY_ONE = 3  # So few groups each have their own stages.
_MOST_ORDERS = 16


@dataclass(frozen=True)
class PlanStage:
    """A stretch of one control. `mean` is the control's average over it.

    `period` reads "23 March 2020 to 10 June 2020, 80 days", and `text` "easing from 0.39 to 0".
    """

    control: str
    label: str
    start: float
    end: float
    period: str
    text: str
    mean: float


def stages(result: Content) -> list[PlanStage]:
    """The stages of every control in turn. A control with many groups is told by its average over them."""
    found, clock = [], clock_of(result)
    for name, courses in by_stem({} if result.get("regions") else result.get("controls") or {}).items():
        about = result["about"]["controls"][name]
        label = about["label"] or name
        edges, values = on_one_grid(courses)
        if result.get("forecasts"):  # the years of data before a weekly plan are no part of it
            past = int(np.searchsorted(edges, clock.today, side="right")) - 1
            edges, values = np.append(clock.today, edges[past + 1 :]), values[:, past:]
        if len(courses) > 1 and not np.ptp(values, axis=0).any():
            told = [(name, f"{label}, in every group", values[0])]
        elif len(courses) > TOLD_ONE_BY_ONE:
            told = [(name, f"{label}, averaged over the {len(courses):,} groups", values.mean(axis=0))]
        else:
            labels = [f"{label}, {group(entry)}" if group(entry) else label for entry in courses]
            told = list(zip(courses, labels, values, strict=True))
        for control, heading, course in told:
            found += [_named(each, result) for each in _stages(control, heading, edges, course, about, clock)]
    return found


def _named(stage: PlanStage, result: Content) -> PlanStage:
    named = result["about"]["controls"][stem(stage.control)].get("stages") or {}
    name = next((name for name, level in named.items() if stage.text == f"at {amount(level)}"), None)
    if name or (named and stage.text == "at 0"):
        return replace(stage, text=f"{name}, {stage.text}" if name else "no measures")
    return stage


def on_one_grid(courses: Content) -> tuple[Array, Array]:
    """The edges of the periods in which no control changes, and a row of values for each control."""
    starts = [np.array([segment["from"] for segment in course]) for course in courses.values()]
    times = np.array(sorted({t for own in starts for t in own.tolist()}))
    values = [
        np.array([segment["value"] for segment in course])[np.searchsorted(own, times, side="right") - 1]
        for own, course in zip(starts, courses.values(), strict=True)
    ]
    return np.append(times, next(iter(courses.values()))[-1]["until"]), np.array(values)


def _stages(control: str, label: str, edges: Array, values: Array, about: Content, clock: Clock) -> list[PlanStage]:
    changed = np.append(True, np.diff(values) != 0)
    edges, values = np.append(edges[:-1][changed], edges[-1]), values[changed]
    if about["policy"] != "free" and len(values) <= _MOST_ORDERS:
        ranges = list(pairwise(range(len(values) + 1)))
    else:
        ranges = shapes.stretches(edges, values, about["every"])
    found, lengths = [], np.diff(edges)
    for first, last in ranges:
        start, end = float(edges[first]), float(edges[last])
        text = shapes.describe(values[first:last], lengths[first:last], float(np.ptp(values)))
        mean = float(np.average(values[first:last], weights=lengths[first:last]))
        found.append(PlanStage(control, label, start, end, clock.period(start, end), text, mean))
    return found


def rules(result: Content) -> list[str]:
    """What the stages leave unsaid: each trigger's standing rule, and which groups get the most of a control."""
    if result.get("regions"):
        return []
    sentences = []
    for name, choice in (result.get("choices") or {}).items():
        if isinstance(choice, dict) and choice.get("tiers"):
            sentences += _trigger(name, choice["tiers"], result)
    for name, courses in by_stem(result.get("controls") or {}).items():
        if len(courses) > TOLD_ONE_BY_ONE:
            sentences += _allocation(result["about"]["controls"][name]["label"] or name, courses, clock_of(result))
    return sentences


def _trigger(name: str, tiers: list[Content], result: Content) -> list[str]:
    clock, about = clock_of(result), result["about"]["controls"][stem(name)]
    written = scenario_of(result)["controls"][stem(name)]
    label = f"{about['label'] or name}, {group(name)}" if group(name) else about["label"] or name
    every = clock.unit if about["every"] == 1 else clock.span(about["every"])
    signal = str(written["signal"])
    told = signal if label_of(result, signal) == signal else f'"{label_of(result, signal)}"'
    sentences, later = [f"The rule for {label}: look at {told} every {every}."], "A change takes effect {} later."
    for below, tier in zip([None, *tiers], tiers, strict=False):
        lower = f"step down to {below.get('name') or amount(below['level'])}" if below else "lift it"
        on, off = (in_unit(result, signal, value) for value in (tier["on"], tier.get("off", tier["on"])))
        sentences.append(f"At {on} or more, go to {tier.get('name') or amount(tier['level'])}; below {off}, {lower}.")
    for key, words in (("hold", "A tier stays at least {}."), ("delay", later), ("notice", later)):
        if value := written.get(key):
            value = result["about"]["parameters"].get(value) or value
            sentences.append(words.format(f"{value} {clock.unit}s" if isinstance(value, str) else clock.span(value)))
    return [" ".join(sentences)]


def _allocation(label: str, courses: Content, clock: Clock) -> list[str]:
    edges, values = on_one_grid(courses)
    if not np.ptp(values, axis=0).any():
        return []
    names, given = [group(entry) for entry in courses], np.cumsum(values * np.diff(edges), axis=1)
    means = given[:, -1] / (edges[-1] - edges[0])
    order = np.argsort(-means, kind="stable")
    most = listing([f"{names[row]} ({amount(means[row], 2)})" for row in order[: min(5, len(order) // 2)]])
    sentence = f"{label}: on average highest in {most}"
    idle = [names[row] for row in order if np.abs(values[row]).max() <= 1e-6 * np.abs(values).max()]
    sentence += (
        f"; never used in {listing(idle, len(idle)) if len(idle) <= 6 else f'{len(idle):,} groups'}."
        if idle
        else f"; lowest in {names[order[-1]]} ({amount(means.min(), 2)})."
    )
    opening = int(np.argmax(np.abs(values).max(axis=0) > 1e-3 * np.abs(values).max()))
    first = [names[row] for row in order if values[row, opening] > 0.5 * values[:, opening].max()]
    if 0 < len(first) < len(names):
        sentence += (
            f" First, {on(clock, edges[opening])}, come "
            f"{listing(first) if len(first) <= 6 else f'{len(first):,} groups'}."
        )
    return [sentence]
