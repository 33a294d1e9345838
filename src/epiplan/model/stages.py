"""Gamma-like waiting times as chains of stages: the linear chain trick, with a Coxian distribution of two moments.

Everyone enters the first stage, and after each stage either goes on or leaves. With sd <= mean the chain is a mixture
of two Erlang distributions of one rate (Tijms, A First Course in Stochastic Models, 2003), which is the gamma
distribution where (mean / sd)^2 is whole. With sd > mean it has two stages. In steps of h a stage of mean a has the
variance a^2 - a h in place of a^2, so the same formulas serve with mean * h added to the variance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epiplan.errors import InputError
from epiplan.model import graph
from epiplan.model.graph import Array, Node

MAX_STAGES = 1000
_ROUNDING = 1e-9

# For each stage: its mean time, as a share of the whole mean, and the chance of going on to the next stage.
Coxian = tuple[Array, Array]


def erlang(count: int) -> Coxian:
    """`count` equal stages. If each lasts one step, this is an exact wait."""
    return np.full(count, 1 / count), np.append(np.ones(count - 1), 0.0)


def coxian(mean: float, sd: float, step: float) -> Coxian:
    """Stages with exactly this mean and sd, none shorter than `step`, which is 0 in continuous time."""
    if step:
        _require_reachable(mean, sd, step)
    variance = (sd / mean) ** 2 + step / mean
    if variance * MAX_STAGES < 1 - _ROUNDING:
        least = mean * math.sqrt(1 / MAX_STAGES - step / mean)
        other = "use a longer `step`" if step else "for an exact time, set `step` in [time]"
        message = f"an sd of {sd:g} around a mean of {mean:g} would need over {MAX_STAGES:,} stages"
        raise InputError(message, f"Give an sd of at least {least * 1.005:.3g}; or {other}.")
    if abs(1 / variance - round(1 / variance)) < _ROUNDING / variance:
        return erlang(round(1 / variance))
    if variance > 1:
        # This first stage also matches the gamma distribution's third moment, unless the step is longer.
        first = max(0.5 / (1 + math.sqrt((variance - 0.5) / (variance + 1))), step / mean)
        second = ((1 + variance) / 2 - first) / (1 - first)
        return np.array([first, second]), np.array([(1 - first) / second, 0.0])
    count = math.ceil(1 / variance)
    early = (count * variance - math.sqrt(count * (1 + variance - count * variance))) / (1 + variance)
    return np.full(count, 1 / (count - early)), np.append(np.ones(count - 2), [1 - early, 0.0])


def _require_reachable(mean: float, sd: float, step: float) -> None:
    """A wait is one or more whole steps, which bounds its sd."""
    steps = mean / step
    if steps < 1 - _ROUNDING or (steps < 1 + _ROUNDING and sd):
        message = f"no wait of whole steps of {step:g} has a mean of {mean:g} and an sd of {sd:g}"
        raise InputError(message, "A wait lasts at least one step: give a longer mean, or shorten `step`.")
    part = abs(steps - round(steps))
    least = step * math.sqrt(part * (1 - part))
    if part > _ROUNDING * steps and sd < least * (1 - _ROUNDING):
        message = f"a mean of {mean:g} falls between two steps of {step:g}, so its sd cannot be {sd:g}"
        raise InputError(message, f"Give an sd of at least {least * 1.005:.3g}, or a mean of {round(steps) * step:g}.")


@dataclass(frozen=True, eq=False)
class Chain:
    """The stages of every entry of a value, flat: all first stages, then all second ones, and so on.

    For each stage, `entry` is the entry that it belongs to, `length` its mean time as a share of the whole mean,
    `onward` the chance of going on to the stage `following`, and `occupancy` its share of a steady state.
    """

    size: int
    entry: Array
    length: Array
    onward: Array
    following: Array
    occupancy: Array

    @staticmethod
    def of(waits: Sequence[Coxian]) -> "Chain":
        counts = [len(lengths) for lengths, _ in waits]
        order = np.argsort(np.concatenate([np.arange(count) for count in counts]), kind="stable")
        length, onward = (np.concatenate(parts) for parts in zip(*waits, strict=True))
        reached = np.concatenate([np.cumprod(np.append(1.0, chances[:-1])) for _, chances in waits])
        following = np.roll(np.argsort(order), -1)
        entry = np.repeat(np.arange(len(waits)), counts)
        return Chain(len(waits), *(each[order] for each in (entry, length, onward, following, reached * length)))

    @cached_property
    def continuing(self) -> Array:
        return np.flatnonzero(self.onward > 0)

    @cached_property
    def final(self) -> Array:
        """The stages at whose end some leave the chain."""
        return np.flatnonzero(self.onward < 1)

    def steady(self, total: Node) -> Node:
        """`total`, spread over the stages as a constant inflow would leave it."""
        return graph.gather(total, self.entry) * graph.constant(self.occupancy)

    def total(self, stages: Node) -> Node:
        return stages if stages.size == self.size else graph.scatter(stages, self.entry, self.size)

    def completing(self, stages: Node, mean: Node) -> Node:
        """The rate at which each stage is completed."""
        return stages / (graph.gather(mean, self.entry) * graph.constant(self.length))

    def outflow(self, completing: Node) -> Node:
        """The rate at which each entry's chain is left."""
        return graph.linear(completing, self.entry[self.final], self.final, 1 - self.onward[self.final], self.size)

    def rates(self, completing: Node, inflow: Node) -> Node:
        """How fast each stage changes."""
        going = self.continuing
        if not going.size:
            return inflow - completing
        later = self.following[going] - self.size
        return (
            graph.stack([inflow, graph.linear(completing, later, going, self.onward[going], going.size)]) - completing
        )

    def describe(self, step: float, mean: Array) -> str:
        """As in "4 stages", or "3 to 5 stages" where groups differ."""
        counts = np.bincount(self.entry)
        number = f"{counts.min()} to {counts.max()}" if np.ptp(counts) else f"{counts[0]}"
        exact = step and np.allclose(mean[self.entry] * self.length, step) and self.final.size == self.size
        return f"{number} stage{'s' * (number != '1')}" + (" of exactly one step" if exact else "")
