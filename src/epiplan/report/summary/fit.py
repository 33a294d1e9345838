"""The parts of a summary that tell of a fit."""

from epiplan.report.summary.layout import bullets, section, table
from epiplan.report.wording.evidence import estimate_rows, forecasts, interval
from epiplan.report.wording.terms import Content, clock_of
from epiplan.words import amount, counted

_LATEST, _MOST_SERIES_IN_FULL, _MOST_SERIES = 5, 4, 12


def fit_sections(result: Content) -> list[str]:
    """Another command shows only each series' last row: enough to see whether the model starts from where we are."""
    if not result.get("fit"):
        return []
    estimates = estimate_rows(result)
    in_full = result["command"] == "fit" and len(result["observations"]) <= _MOST_SERIES_IN_FULL
    brief = result["command"] == "fit" or len(result["observations"]) <= _MOST_SERIES
    return [
        *section("Fitted parameters", table([("", "Estimate", "95% interval"), *estimates], right=[1])),
        *section("Latest observations", _latest(result, _LATEST if in_full else 1) if brief else []),
        *section("Forecast", bullets(forecasts(result))),
    ]


def _latest(result: Content, rows_each: int) -> list[str]:
    clock, rows = clock_of(result), [("", "", "Observed", "Fitted", "95% range", "")]
    for name, series in result["observations"].items():
        label, total = series.get("label") or name, len(series["t"])
        for order, row in enumerate(range(total)[-rows_each:]):
            cells = {
                key: series[key][row] for key in ("observed", "fitted", "low", "high", "held_out") if key in series
            }
            rows.append(
                (
                    "" if order else f"{label} ({counted(total, 'row')})",
                    clock.when(series["t"][row]),
                    amount(cells["observed"]),
                    amount(cells["fitted"]),
                    interval(cells) if "low" in cells else "",
                    "kept back" if cells.get("held_out") else "",
                )
            )
    return table(rows, right=[2, 3])
