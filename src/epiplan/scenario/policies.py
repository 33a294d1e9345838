"""The keys of the policies `window`, `levels` and `trigger`."""

import math
from collections.abc import Callable

import numpy as np

from epiplan.model import groups
from epiplan.model.control import Control
from epiplan.model.graph import Array
from epiplan.policies.domain import Domain
from epiplan.policies.levels import Levels
from epiplan.policies.trigger import Tier, Trigger
from epiplan.policies.window import Orders, Window
from epiplan.scenario.document import Entry
from epiplan.scenario.scope import Scope

MAX_OPTIONS = 1_000_000
_ROUNDING = 1e-12


class _Reader:
    """Reads each key as a value, or a choice, for each of a control's groups."""

    def __init__(self, control: Control, scope: Scope) -> None:
        self._control, self._scope = control, scope

    def number(self, entry: Entry) -> Array:
        return self._scope.numbers(entry, self._control.by)

    def level(self, entry: Entry) -> Array:
        values, low, high = self.number(entry), self._control.low, self._control.high
        for group in np.flatnonzero(np.abs(values - np.clip(values, low, high)) > _ROUNDING * np.abs(values))[:1]:
            name, span = self._control.names[group], f"{low[group]:g} to {high[group]:g}"
            hint = "Give a value in that range, or change the control's `min` or `max`."
            raise entry.error(f"{values[group]:g} is outside the range of {name}, which is {span}", hint)
        return np.clip(values, low, high)

    def moment(self, entry: Entry) -> Array:
        times = [self._scope.moment(entry)] * self._control.size if entry.date() else self.number(entry).tolist()
        return np.array([self._scope.on_grid(t, entry) for t in times])

    def duration(self, entry: Entry) -> Array:
        values = self.number(entry) if entry else np.zeros(self._control.size)
        if values.min() < 0:
            raise entry.error(f"this is {values.min():g}, but a length of time cannot be below 0", "Give 0 or more.")
        return values

    def span(self, entry: Entry) -> Array:
        return np.array([self._scope.on_grid(t, entry) for t in self.duration(entry).tolist()])

    def levels(self, entry: Entry) -> list[Domain]:
        if not entry:
            raise entry.mismatch("a number, a list of numbers, or { min, max }")
        return self.choices(entry, self.level, (self._control.low, self._control.high))

    def times(self, entry: Entry, read: Callable[[Entry], Array]) -> list[Domain]:
        if entry.is_table and entry["step"]:
            self.span(entry["step"])
        first = self._control.start if read == self.moment else 0.0
        longest = self._control.end + self._control.every
        ends = (np.full(self._control.size, first), np.full(self._control.size, longest))
        return self.choices(entry, read, ends)

    def choices(
        self, entry: Entry, read: Callable[[Entry], Array], ends: tuple[Array, Array] | None = None
    ) -> list[Domain]:
        """`ends` stand in for a `min` or `max` that is left out."""
        if entry.is_list:
            return [Domain.among(row) for row in self.listed(entry, read)]
        if not entry.is_table and (entry or not ends):
            return [Domain.among(value) for value in read(entry)]
        entry.only("min", "max", "step")
        low, high = (ends[i] if ends and not entry[key] else read(entry[key]) for i, key in enumerate(("min", "max")))
        low, high = low if entry["min"] else np.minimum(low, high), high if entry["max"] else np.maximum(low, high)
        for group in np.flatnonzero(low > high)[:1]:
            message = f"the range is empty: min is {low[group]:g} and max is {high[group]:g}"
            raise entry["max"].error(message, "Make max at least min.")
        ranges = zip(low.tolist(), high.tolist(), strict=True)
        return [self._stepped(entry["step"], *each) if entry["step"] else Domain.between(*each) for each in ranges]

    def listed(self, entry: Entry, read: Callable[[Entry], Array]) -> Array:
        if not entry.elements():
            raise entry.error("the list is empty", "Give at least one value.")
        return np.column_stack([read(element) for element in entry.elements()])

    def _stepped(self, entry: Entry, low: float, high: float) -> Domain:
        step = self._scope.positive(entry)
        steps = (high - low) / step + 1e-9
        if steps >= MAX_OPTIONS:
            hint = "Use a longer step, or leave it out to allow any value."
            raise entry.error(f"a step of {step:g} gives more than {MAX_OPTIONS:,} values", hint)
        # Rounded, so that 0.1 + 2 * 0.1 is the 0.3 that a condition such as u > 0.3 means.
        digits = min(12 - math.floor(math.log10(max(abs(low), abs(high), step))), 300)
        return Domain.among(np.clip(np.round(low + step * np.arange(int(steps) + 1), digits), low, high))


def read_window(entry: Entry, control: Control, scope: Scope) -> Window:
    read = _Reader(control, scope)
    levels = read.levels(entry["level"])
    starts, lengths = read.times(entry["start"], read.moment), read.times(entry["length"], read.span)
    afters = read.level(entry["after"]).tolist() if entry["after"] else [None] * control.size
    count = scope.whole(entry["count"], least=1) if entry["count"] else None
    window = Window(tuple(map(Orders, levels, starts, lengths, afters)), count)
    for group, orders in enumerate(window.groups):
        law = window.law(control, group)
        if not law.starts.size and orders.length.high > 0:
            key = "start" if law.lengths.size and entry["start"] else "length"
            clock, every = scope.clock, scope.clock.span(control.every)
            message = f"no order of {law.name} fits from {clock.when(control.start)} until {clock.when(control.end)}"
            hint = f"Change `start`, `length`, `from` or `until`. A range moves in whole periods of {every}."
            raise entry[key].error(message, hint)
    return window


def read_levels(entry: Entry, control: Control, scope: Scope) -> Levels:
    read = _Reader(control, scope)
    return Levels(read.listed(entry["levels"], read.level), read.duration(entry["hold"]))


def read_trigger(entry: Entry, control: Control, scope: Scope) -> Trigger:
    read = _Reader(control, scope)
    entry["signal"].text()
    signal = scope.expression(entry["signal"], reads="xuwt")
    with entry["signal"].blamed():
        node = groups.spread(signal, control.by)
    entries = entry["tiers"].elements()
    if not entries:
        raise entry["tiers"].error("a trigger needs a tier", "For example: tiers = [{ level = 0.5, on = 0.02 }].")
    by_group = tuple(zip(*(_read_tier(each, read) for each in entries), strict=True))
    for tiers in by_group:
        _check_order(entries, tiers)
    delay = scope.on_grid(scope.number(entry["delay"], 0.0, least=0.0), entry["delay"])
    return Trigger(node, by_group, read.duration(entry["hold"]), delay)


def _read_tier(entry: Entry, read: _Reader) -> list[Tier]:
    entry.only("level", "on", "off")
    levels, ons = read.levels(entry["level"]), read.choices(entry["on"], read.number)
    offs = read.choices(entry["off"], read.number) if entry["off"] else [None] * len(ons)
    return list(map(Tier, levels, ons, offs))


def _check_order(entries: list[Entry], tiers: tuple[Tier, ...]) -> None:
    """Takes the lowest values that each tier allows: if those fail, so do all."""
    level = on = -math.inf
    for entry, tier in zip(entries, tiers, strict=True):
        if tier.level.high <= level:
            message = f"the level must rise from tier to tier, but {tier.level.high:g} follows {level:g}"
            raise entry["level"].error(message, "List the tiers from the mildest to the strictest.")
        if tier.on.high < on:
            message = f"`on` cannot fall from tier to tier, but {tier.on.high:g} follows {on:g}"
            raise entry["on"].error(message, "Give a stricter tier a threshold that is at least as high.")
        if tier.off and tier.off.low > tier.on.high:
            message = f"`off` is {tier.off.low:g}, above `on` at {tier.on.high:g}"
            raise entry["off"].error(message, "A tier is lifted below `off`, so make it at most `on`.")
        level, on = float(tier.level.above(level)), float(tier.on.at_least(max(on, tier.off.low if tier.off else on)))
