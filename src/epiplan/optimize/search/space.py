"""Every candidate of a problem's discrete controls."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from epiplan.model.graph import Array
from epiplan.model.problem import Problem
from epiplan.policies.discrete import ControlLaw, discrete_laws
from epiplan.policies.domain import combinations

_MOST_LISTED_VALUES = 10_000_000


class Space:
    """A candidate is a *genome*: one row of numbers, which holds each law's genes in turn.

    `laws` defaults to those of every discrete control. Controls without a law stay at rest.
    """

    def __init__(self, problem: Problem, laws: Sequence[ControlLaw] | None = None) -> None:
        self.problem = problem
        self.laws = tuple(discrete_laws(problem) if laws is None else laws)
        self.genes = tuple(gene for law in self.laws for gene in law.genes)
        ends = np.cumsum([0, *(len(law.genes) for law in self.laws)]).tolist()
        self.columns = list(map(slice, ends, ends[1:]))

    def parts(self, genomes: Array) -> list[Array]:
        """Each law's own columns."""
        return [genomes[..., columns] for columns in self.columns]

    @cached_property
    def strengths(self) -> list[int]:
        """The columns that are levels of a control and are left to choose."""
        columns = (at.start + i for law, at in zip(self.laws, self.columns, strict=True) for i in law.strengths)
        return [column for column in columns if not self.genes[column].stated]

    @cached_property
    def tunable(self) -> list[int]:
        """The strengths that may take any value in a range."""
        return [column for column in self.strengths if self.genes[column].values is None]

    def repair(self, rows: Array) -> tuple[Array, Array]:
        """Genomes near any rows of numbers, and which of them are valid."""
        repaired = [law.repair(part) for law, part in zip(self.laws, self.parts(rows), strict=True)]
        return np.hstack([genomes for genomes, _ in repaired]), np.all([valid for _, valid in repaired], axis=0)

    def valid(self, rows: Array) -> Array:
        """The distinct valid genomes near some rows."""
        genomes, valid = self.repair(rows)
        return genomes[valid][first_of_each(genomes[valid])]

    @cached_property
    def log_size(self) -> float:
        """The logarithm of the number of rows that the genes allow, valid or not."""
        return sum(math.inf if gene.values is None else math.log(gene.values.size) for gene in self.genes)

    def listed(self, most: int) -> Array | None:
        """Every genome; None if there are more than `most`, or too many to count."""
        if self.log_size > math.log(min(200 * max(most, 1), _MOST_LISTED_VALUES / len(self.genes))):
            return None
        genomes = self.valid(combinations([gene.values for gene in self.genes if gene.values is not None]))
        return genomes if len(genomes) <= most else None

    def landmarks(self) -> Array:
        """The weakest and the strongest plans, and even ones between."""
        low, high = (np.array([getattr(gene, end) for gene in self.genes]) for end in ("low", "high"))
        even = low + np.linspace(0, 1, 5)[:, None] * (high - low)
        strong = even.copy()
        strong[:, self.strengths] = high[self.strengths]
        return self.valid(np.vstack([even, strong, np.hstack([law.strongest() for law in self.laws])]))

    def strongest(self) -> Array:
        """The genome under which every law does all that it can."""
        return self.repair(np.hstack([law.strongest() for law in self.laws])[None])[0][0]

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Random genomes. In half of them, the groups of a control act alike."""
        rows = np.hstack([law.sample(rng, count) for law in self.laws])
        parts = self.parts(rows[: count // 2])
        for before, after in self._neighbours:
            parts[after][:] = parts[before]
        return self.valid(rows)

    def mutate_singly(self, rng: np.random.Generator, genome: Array, count: int) -> tuple[Array, Array]:
        """Rows, to be repaired, in each of which one law has moved; and which law that is."""
        rows, movers = (
            np.tile(genome, (count, 1)),
            (np.arange(count) + rng.integers(len(self.laws))) % len(self.laws),
        )
        for index, (law, part) in enumerate(zip(self.laws, self.parts(rows), strict=True)):
            part[movers == index] = law.mutate(rng, part[movers == index])
        return rows, movers

    def mutate(self, rng: np.random.Generator, genomes: Array) -> Array:
        """Rows near the given ones, to be repaired: one law moves or a few, or all groups of a control alike."""
        rows, count = genomes.copy(), len(genomes)
        certain, before, parts = rng.integers(len(self.laws), size=count), self.parts(genomes), self.parts(rows)
        for index, law in enumerate(self.laws):
            moved = np.flatnonzero((certain == index) | (rng.random(count) < 0.7 / len(self.laws)))
            parts[index][moved] = law.mutate(rng, parts[index][moved])
        alike = rng.random(count) < 0.25
        for first, second in self._neighbours:
            parts[second][alike] = (before[second] + parts[first] - before[first])[alike]
        return rows

    @cached_property
    def _neighbours(self) -> list[tuple[int, int]]:
        """Laws in turn that are groups of one control, with genomes of one shape."""
        kinds = [(law.control.name, len(law.genes)) for law in self.laws]
        return [(index - 1, index) for index in range(1, len(kinds)) if kinds[index - 1] == kinds[index]]

    def choices(self, genome: Array) -> dict[str, Any]:
        shown = ((law.name, law.choices(part)) for law, part in zip(self.laws, self.parts(genome), strict=True))
        return {name: choices for name, choices in shown if choices is not None}


def fingerprints(rows: Array) -> Array:
    """A number for each row that tells it from other rows, all but certainly."""
    bits = np.ascontiguousarray(rows + 0.0, dtype=float).view(np.uint64)
    mixed = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    weights = np.random.default_rng(0).integers(2**63, size=rows.shape[1], dtype=np.uint64) | np.uint64(1)
    return (mixed ^ (mixed >> np.uint64(29))) @ weights


def first_of_each(rows: Array) -> Array:
    """Where each distinct row first stands."""
    return np.sort(np.unique(fingerprints(rows), return_index=True)[1])
