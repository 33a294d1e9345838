"""Backtests on public counts, and their speed: python benchmarks/forecasts.py [path/to/shared/data] [CASE...]

Each scenario is what `epiplan start` writes, with no edits. The hubs' scores are on the same rounds, places and dates.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import EPIPLAN, PUBLIC_DATA, measure, print_table

import epiplan
from epiplan.inference.scores import covered, reliability, weighted_interval_score

KEYS = ["as_of", "location", "date"]


def scenarios(data: Path, folder: Path) -> dict[str, tuple[Path, list[str]]]:
    """Each case's scenario, and the flags of its backtest."""
    hubs, later = data / "us-hubs", data / "us-flu/target-hospital-admissions.csv"
    states = {"counts": "admissions", "regions": "location", "population": hubs / "states.csv"}
    italy = {"counts": "occupancy", "column": "terapia_intensiva", "population": 59.6e6}
    nation = {"counts": "admissions", "column": "value", "where": {"location": "US"}, "population": 340e6}
    cases = {
        "flu": (hubs / "flu.csv", "flu", states, f"--from {pd.read_csv(hubs / 'flu-scores.csv').as_of.min()}"),
        "covid": (hubs / "covid.csv", "covid", states, "--from 2025-02-01"),
        "italy": (next(data.glob("italy/*.csv")), "covid", italy, "--from 2020-09-01 --until 2022-07-01 --every 7"),
        "flu-later": (later, "flu", nation, "--from 2025-10-05 --until 2026-05-31"),
        "one": (
            hubs / "flu.csv",
            "flu",
            {"counts": "admissions", "where": {"location": "WA"}, "population": 7.9e6},
            "",
        ),
    }
    for name, (file, disease, options, _) in cases.items():
        epiplan.start(file, folder / f"{name}.toml", disease=disease, **options)
    return {name: (folder / f"{name}.toml", case[3].split()) for name, case in cases.items()}


def scored(result: dict) -> pd.DataFrame:
    """A row for each forecast that has a count."""
    start, rows = pd.Timestamp(result["about"]["time"]["start"]), []
    for each in result["forecasts"]:
        as_of = (start + pd.Timedelta(days=round(each["origin"]))).date().isoformat()
        columns = (each[key] for key in ("dates", "horizon", "quantiles", "baseline", "observed"))
        rows += [(as_of, each["location"], *row) for row in zip(*columns, strict=True) if row[-1] is not None]
    frame = pd.DataFrame(rows, columns=[*KEYS, "horizon", "quantiles", "baseline", "observed"])
    truth = frame.observed.to_numpy(float)
    for name, column in (("own", "quantiles"), ("flat", "baseline")):
        quantiles = np.array(frame[column].tolist())
        frame[name] = weighted_interval_score(quantiles, truth)
        frame[f"log_{name}"] = weighted_interval_score(np.log1p(quantiles), np.log1p(truth))
    frame["inside"] = covered(np.array(frame.quantiles.tolist()), truth, 0.9)
    years = (pd.to_datetime(frame.as_of) - pd.DateOffset(months=7)).dt.year
    return frame.assign(season=years.map(lambda year: f"{year}-{year % 100 + 1}"))


def rows_of(name: str, frame: pd.DataFrame) -> Iterator[list[str]]:
    seasons = list(frame.groupby("season")) if frame.season.nunique() > 1 else []
    horizons = [(f"week {at}", part) for at, (_, part) in enumerate(frame.groupby("horizon"), 1)]
    for label, part in [("all", frame), *seasons, *horizons]:
        ensemble = f"{part.own.sum() / part.ensemble.sum():.2f}" if "ensemble" in part else ""
        ratios = [f"{part[f'{kind}own'].sum() / part[f'{kind}flat'].sum():.2f}" for kind in ("", "log_")]
        yield [name, label, f"{len(part):,}", ensemble, *ratios, f"{part.inside.mean():.0%}"]


def reliability_rows(frame: pd.DataFrame, counts: pd.DataFrame) -> list[list[str]]:
    """The limit is each state's highest count in the seasons before."""
    newest = counts.sort_values("as_of").drop_duplicates(["location", "date"], keep="last")
    peaks = {
        season: newest[newest.date < f"{season[:4]}-08"].groupby("location").value.max() for season in set(frame.season)
    }
    bounds = np.array([peaks[season][place] for season, place in zip(frame.season, frame.location, strict=True)])
    bins = reliability(np.array(frame.quantiles.tolist()), frame.observed.to_numpy(float), bounds)
    return [[f"{e.low:.0%} to {e.high:.0%}", f"{e.count:,}", f"{e.stated:.1%}", f"{e.observed:.1%}"] for e in bins]


def main(data: Path, wanted: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        cases, scores, times, chances = scenarios(data, Path(folder)), [], [], []
        for label, name in (("forecast, one state", "one"), ("forecast, 51 states", "flu")):
            run = measure([EPIPLAN, "forecast", str(cases[name][0]), "--set", "backtest=false"])
            times.append([label, f"{run.seconds:.1f}", f"{run.megabytes:.0f}"])
        for name in wanted or ["flu", "covid", "italy", "flu-later"]:
            run = measure([EPIPLAN, "backtest", str(cases[name][0]), *cases[name][1], "--json"])
            times.append([f"backtest, {name}", f"{run.seconds:.0f}", f"{run.megabytes:.0f}"])
            frame = scored(run.json())
            if (hub := data / f"us-hubs/{name}-scores.csv").exists():
                frame = frame.merge(pd.read_csv(hub)[[*KEYS, "ensemble"]], on=KEYS)
            if name == "italy":
                frame = frame[frame.horizon % 7 == 6]  # horizon 0 is one day ahead
            scores += rows_of(name, frame)
            chances += reliability_rows(frame, pd.read_csv(data / "us-hubs/flu.csv")) if name == "flu" else []
    header = ["backtest", "part", "forecasts", "WIS, of the ensemble's", "of the baseline's", "on log counts"]
    print_table([*header, "in the 90% band"], scores)
    print_table(["stated chance of a new peak", "forecasts", "mean stated", "happened"], chances)
    print_table(["work", "seconds", "largest process, MB"], times)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve() if sys.argv[1:] else PUBLIC_DATA, sys.argv[2:])
