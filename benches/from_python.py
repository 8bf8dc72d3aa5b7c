#!/usr/bin/env python3
"""Time the Python package: retrieval from a frame beside the Rust call, and a fleet on one worker and on two.

    from_python.py [--data FOLDER]

FOLDER holds the public feeders. It needs Linux, and the package with its `fleet` extra and pandas.
"""

import argparse
import os
import resource
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
import phaseless
from distributed import Client
from phaseless import _native, _sources

MASTERS = {
    "ieee123": "feeders/epri/IEEETestCases/123Bus/IEEE123Master.dss",
    "european-lv": "feeders/epri/IEEETestCases/LVTestCase/Master.dss",
    "ckt5": "feeders/epri/EPRITestCircuits/ckt5/Master_ckt5.dss",
}


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def from_a_frame(frame: pd.DataFrame, solution: phaseless.Solution) -> pd.DataFrame:
    return phaseless.retrieve(frame, feeder=solution, threads=1).to_pandas()


def retrieval(data: Path) -> None:
    """The Rust call starts from readings that are already in its own form, and converts no result."""
    for name, master in MASTERS.items():
        solution = phaseless.Feeder.open(data / master).solve()
        frame = phaseless.simulate(solution, days=7).readings.to_pandas().astype({"meter": str})
        readings = _sources.load_at(frame, solution._native, {})
        assert readings is not None

        in_rust = partial(readings.retrieve, _native.Work(1, None), solution._native, None, {})
        pairs = [(seconds(partial(from_a_frame, frame, solution)), seconds(in_rust)) for _ in range(5)]
        ours, theirs = map(min, zip(*pairs, strict=True))
        print(f"frame to frame, {name}: {ours:.3f} s; the Rust call {theirs:.3f} s; ratio {ours / theirs:.2f}")


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def fleet(data: Path, scratch: Path) -> None:
    """A cluster's start is timed too."""
    master = data / MASTERS["ieee123"]
    phaseless.simulate(master, days=21).readings.to_pandas().to_parquet(scratch / "meters.parquet")

    for count, workers in ((20, 2), (200, 2), (200, 1)):
        manifest = pd.DataFrame(
            {"name": range(count), "feeder": os.fspath(master), "readings": os.fspath(scratch / "meters.parquet")}
        )
        start = time.perf_counter()
        with Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:  # type: ignore[no-untyped-call]
            summary = phaseless.fleet.run(manifest, scratch / f"{count}-{workers}", client=client)
            taken, peak = time.perf_counter() - start, max(client.run(peak_megabytes).values())
        assert set(summary["status"]) == {"done"}
        print(
            f"{count} feeders on {workers} workers: {taken:.1f} s; a worker's peak {peak:.0f} MB, the caller's {peak_megabytes():.0f} MB"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared")
    folder = parser.parse_args().data
    with tempfile.TemporaryDirectory() as temporary:
        fleet(folder, Path(temporary))
    retrieval(folder)
