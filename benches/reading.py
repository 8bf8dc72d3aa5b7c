#!/usr/bin/env python3
"""Time the reading of CSV and Parquet files beside polars, both on one thread.

    reading.py [--exe PATH] [--meters N] [--steps N]

Times are processor seconds, the best of several runs. phaseless is timed as a whole process that reads, checks and
sorts the file into a series for each meter, with a map that then leaves the meters out. polars is timed inside its
process: reading the rows, and reading them and splitting them by meter. It needs `pip install polars numpy`.
"""

import argparse
import os
import resource
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

os.environ["POLARS_MAX_THREADS"] = "1"

import numpy as np
import polars as pl

RUNS = 5


def readings(meters: int, steps: int) -> pl.DataFrame:
    random = np.random.default_rng(1)
    rows = meters * steps
    times = np.datetime64("2026-03-02", "ms") + np.arange(steps) * np.timedelta64(15, "m")
    return pl.DataFrame(
        {
            "time": np.repeat(times, meters),
            "meter": np.tile([f"house{k}.1" for k in range(meters)], steps),
            "volts": random.normal(240, 2, rows).round(2),
            "kw": random.lognormal(0, 1, rows).round(3),
            "kvar": random.normal(0.3, 0.2, rows).round(3),
        }
    )


def children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def best(work: Callable[[], object], clock: Callable[[], float]) -> float:
    def once() -> float:
        start = clock()
        work()
        return clock() - start

    return min(once() for _ in range(RUNS))


def read(path: Path) -> pl.DataFrame:
    """The times of a CSV file stay text, which is quickest for polars."""
    return pl.read_csv(path) if path.suffix == ".csv" else pl.read_parquet(path)


def split(path: Path) -> list[pl.DataFrame]:
    return read(path).partition_by("meter")


def compare(exe: Path, path: Path, unplaced: Path) -> None:
    command = [str(word) for word in (exe, "inspect", path, "--map", unplaced, "--threads", 1)]
    ours = best(partial(subprocess.run, command, check=True, capture_output=True), children_seconds)
    rows, series = (best(partial(work, path), time.process_time) for work in (read, split))
    print(f"| {path.name} | {ours:.2f} | {rows:.2f} | {rows / ours:.2f} | {series:.2f} | {series / ours:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--exe", type=Path, default=Path(__file__).resolve().parents[1] / "target/release/phaseless")
    parser.add_argument("--meters", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=2880)
    args = parser.parse_args()

    frame = readings(args.meters, args.steps)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        frame.write_csv(folder / "plain.csv", datetime_format="%Y-%m-%dT%H:%M:%S")
        frame.write_parquet(folder / "snappy.parquet", compression="snappy")
        frame.write_parquet(folder / "zstd.parquet", compression="zstd")
        frame.select(pl.col("meter").unique(), at=pl.lit("none")).write_csv(folder / "map.csv")

        print("| File | phaseless, s | polars reading, s | Ratio | and splitting, s | Ratio |\n|---|--:|--:|--:|--:|--:|")
        for file in ("plain.csv", "snappy.parquet", "zstd.parquet"):
            compare(args.exe, folder / file, folder / "map.csv")


if __name__ == "__main__":
    main()
