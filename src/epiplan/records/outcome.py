"""What one replay showed: its figures, limits and series."""

from dataclasses import field

from epiplan.records.record import Column, Record
from epiplan.records.risk import Driver

Figures = dict[str, float | None]


class Segment(Record):
    """A period in which a control keeps one value."""

    from_: float
    until: float
    value: float


class LimitOutcome(Record):
    """How one limit fared in one group.

    `worst` and `bound` are its left and right sides `at` the moment of least `margin`, which is a share of its size.
    `price` is its shadow price. Under uncertainty these are of the central run, and `holds` follows from the risk:
    `risk_bound`, the upper confidence bound of `risk`, must not pass `risk_allowed`.
    """

    holds: bool
    worst: float
    bound: float
    at: float
    margin: float
    price: float | None = None
    risk: float | None = None
    risk_bound: float | None = None
    risk_allowed: float | None = None
    drivers: list[Driver] | None = None


class LimitSeries(Record):
    """Both sides of each every-moment limit over time."""

    t: Column = field(default_factory=list)
    left: dict[str, Column] = field(default_factory=dict)
    right: dict[str, Column] = field(default_factory=dict)


class Outcome(Record):
    """`series` has `t`, `date` if the scenario has a start, and each compartment, curve and control."""

    objective: float | None
    figures: Figures
    limits: dict[str, LimitOutcome]
    series: dict[str, Column]
    limit_series: LimitSeries
