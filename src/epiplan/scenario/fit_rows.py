"""The rows of one [fit.series] as observations, each with the period that it covers."""

from dataclasses import dataclass, replace

import numpy as np

from epiplan.model.clock import DAYS_IN, SAME_MOMENT
from epiplan.model.graph import Array
from epiplan.scenario.document import Entry
from epiplan.scenario.scope import Scope
from epiplan.scenario.tables import as_moments, column_of, note_warnings, open_table

_NEIGHBOURS = 3


@dataclass(frozen=True, eq=False)
class Rows:
    """A row is dated `t` and covers `start` to `end`; of a level, the three are equal."""

    t: Array
    start: Array
    end: Array
    values: Array

    def __len__(self) -> int:
        return len(self.t)

    def only(self, kept: Array) -> "Rows":
        return Rows(self.t[kept], self.start[kept], self.end[kept], self.values[kept])


class RowReader:
    def __init__(self, entry: Entry, scope: Scope, kind: str, counts: bool) -> None:
        self._entry, self._scope, self._kind, self._counts = entry, scope, kind, counts

    def read(self) -> Rows:
        from epiplan.io import read_series

        entry, scope = self._entry, self._scope
        source, layout = open_table(entry, scope)
        with entry.blamed():
            series = read_series(source, column_of(entry), layout)
        note_warnings(series.warnings, scope)
        t = as_moments(series.times, entry, scope)
        dated = series.times.dtype.kind == "M"
        # A row stands for a whole day, or for a whole unit of time if it has a number in place of a date.
        unit = 1 / DAYS_IN[scope.clock.unit] if dated else 1.0
        rows = self._periods(Rows(t, t, t, series.values), min(unit, np.diff(t).min(initial=unit)))
        rows = self._within_run(rows.only(self._chosen(rows.t)))
        rows = self._without(rows, np.isnan(rows.values), "with no value")
        if entry["pool"]:
            rows = self._pooled(rows, scope.positive(entry["pool"]) * unit)
        if self._kind == "cumulative":
            rows = self._without(rows, rows.values < 0, "in which the running total falls")
        elif self._counts:
            rows = self._without(rows, rows.values < 0, "with a count below zero")
        if not len(rows):
            when = scope.clock.when
            message = f"no row is left to fit: the file covers {when(t[0])} to {when(t[-1])}"
            hint = f"The run covers {when(0)} to {when(scope.clock.length)}. Check [time], `from`, `until` and `pool`."
            raise entry.error(message, hint)
        return self._on_steps(rows)

    def _periods(self, rows: Rows, reach: float) -> Rows:
        if self._kind == "level":
            return rows
        if self._kind == "cumulative":
            missing = np.isnan(rows.values)
            self._note(rows.t[missing & self._chosen(rows.t)], "with no value")
            rows = rows.only(~missing)
            return Rows(rows.t[1:], rows.t[:-1] + reach, rows.t[1:] + reach, np.diff(rows.values))
        end = rows.t + reach
        return replace(rows, start=end - (self._lengths(rows.t) if len(rows) > 1 else reach), end=end)

    def _lengths(self, t: Array) -> Array:
        """The time since the row before, unless that is well over what is usual nearby: then rows are absent."""
        gaps = np.diff(t)
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(gaps, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1)
        usual = np.median(windows, axis=1) if len(gaps) > 2 else np.full(len(gaps), gaps.min())
        absent = (gaps > 1.5 * usual) & (not self._entry["backlog"].flag(False))
        if (after := t[1:][absent & self._chosen(t[1:])]).size:
            self._doubt(
                f"rows are absent before {self._some(after)}, and are taken as missing. "
                "If the next row includes their counts, set `backlog = true`."
            )
        return np.append(usual[0], np.where(absent, usual, gaps))

    def _chosen(self, t: Array) -> Array:
        first, last = (self._moment(key, default) for key, default in (("from", -np.inf), ("until", np.inf)))
        return (t > first - SAME_MOMENT) & (t < last - SAME_MOMENT)

    def _moment(self, key: str, default: float) -> float:
        return self._scope.moment(self._entry[key]) if self._entry[key] else default

    def _within_run(self, rows: Rows) -> Rows:
        length = self._scope.clock.length
        rows = self._without(rows, (rows.start < -SAME_MOMENT) | (rows.end > length + SAME_MOMENT), "outside the run")
        return replace(rows, start=np.clip(rows.start, 0.0, length), end=np.clip(rows.end, 0.0, length))

    def _pooled(self, rows: Rows, length: float) -> Rows:
        """Pools are counted back from the last row, so that the newest data are always used."""
        if not len(rows):
            return rows
        back = np.floor((rows.end[-1] - rows.end + SAME_MOMENT) / length)
        first = np.flatnonzero(np.diff(back, prepend=np.inf))
        last = np.append(first[1:], len(rows)) - 1
        pools = Rows(rows.t[last], rows.start[first], rows.end[last], np.add.reduceat(rows.values, first))
        covered, spanned = np.add.reduceat(rows.end - rows.start, first), pools.end - pools.start
        broken = covered < spanned - 1e-6
        if self._kind == "new":
            broken |= spanned < length - 1e-6
        else:  # a running total bridges its missing rows, so only the first pool can be cut short
            broken[0] |= spanned[0] < length - 1e-6
        self._note(rows.t[np.repeat(broken, last - first + 1)], "in a pool that is not complete")
        return pools.only(~broken)

    def _on_steps(self, rows: Rows) -> Rows:
        step = self._scope.clock.step
        if not step:
            return rows
        moments = np.append(rows.start, rows.end)
        between = moments[np.abs(moments - np.rint(moments / step) * step) > SAME_MOMENT]
        if between.size and self._kind == "level":
            message = f"the row for {self._scope.clock.when(between[0])} falls between two steps"
            raise self._entry.error(message, "Move `start` onto a row's date, or use a shorter `step`, or none.")
        if between.size:
            self._doubt("its periods do not begin and end on the model's steps, so each step is shared out evenly.")
        return rows

    def _without(self, rows: Rows, skipped: Array, why: str) -> Rows:
        self._note(rows.t[skipped], why)
        return rows.only(~skipped)

    def _note(self, t: Array, why: str) -> None:
        if t.size:
            self._doubt(f"skipped {t.size:,} row{'s' if t.size > 1 else ''} {why} ({self._some(t)}).")

    def _some(self, t: Array) -> str:
        clock = self._scope.clock
        shown = [clock.date(each).isoformat() if clock.start else clock.when(each) for each in t[:3]]
        return ", ".join(shown) + (", ..." if t.size > 3 else "")

    def _doubt(self, text: str) -> None:
        note_warnings((f"{self._entry['file'].value}, series '{self._entry.key}': {text}",), self._scope)
