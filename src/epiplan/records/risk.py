"""The keys that [uncertainty] adds to a result."""

from epiplan.records.record import Column, Record


class Band(Record):
    """The 5%, 50% and 95% curves of a quantity over the draws."""

    p5: Column
    p50: Column
    p95: Column


class Spread(Record):
    """The mean and percentiles of a number over the draws."""

    mean: float
    p5: float
    p50: float
    p95: float


class Driver(Record):
    """How one parameter bears on a limit: its `share` of the variance, and the risk in its lowest and highest fifth."""

    parameter: str
    share: float
    worse_when: str
    risk_when_low: float
    risk_when_high: float


class DrawSummary(Record):
    """The checking draws. `kind` is "draws", or "futures" if they were listed."""

    kind: str
    draws: int
    band_draws: int
    replayed: int | None = None
    events: bool
    parameters: dict[str, Spread]
    objective: Spread | None
    figures: dict[str, Spread]
    baseline_figures: dict[str, Spread] | None = None
    differences: dict[str, Spread] | None = None  # each figure less the baseline's, future by future


class DrawnWorld(Record):
    """The one draw that played the world in closed loop."""

    parameters: dict[str, float]
    events: bool


class RiskKeys(Record):
    bands: dict[str, Band] | None = None
    limit_bands: dict[str, Band] | None = None
    baseline_limit_bands: dict[str, Band] | None = None
    uncertainty: DrawSummary | None = None
