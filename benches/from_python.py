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
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
import phaseless
import pyarrow as pa
from distributed import Client
from phaseless import _arrow, _native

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


def estimated(readings: _native.Readings, solution: phaseless.Solution) -> _native.Angles:
    return readings.retrieve(_native.Work(1, None), solution._native, None, {})


def read(batch: pa.RecordBatch, solution: phaseless.Solution) -> _native.Readings:
    return _native.Readings(_native.Work(1, None), ("readings", batch), solution._native, {})


def from_a_batch(batch: pa.RecordBatch, solution: phaseless.Solution) -> pa.RecordBatch:
    return estimated(read(batch, solution), solution).tables()[0]


def retrieval(data: Path) -> None:
    """In Rust the same work is `Readings::from_frame`, `retrieve` and `Angles::frame`. `retrieve` alone is less."""
    for name, master in MASTERS.items():
        solution = phaseless.Feeder.open(data / master).solve()
        frame = phaseless.simulate(solution, days=7).readings.to_pandas().astype({"meter": str})
        batch = _arrow.to_batch(_arrow.as_arrow("readings", frame))

        works: list[Callable[[], object]] = [
            partial(from_a_frame, frame, solution),
            partial(from_a_batch, batch, solution),
            partial(estimated, read(batch, solution), solution),
        ]
        ours, same, alone = map(min, zip(*([seconds(work) for work in works] for _ in range(15)), strict=True))
        print(f"{name}: {ours:.3f} s, {ours / same:.2f} times the same in Rust, {ours / alone:.2f} times `retrieve` alone")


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
    warnings.simplefilter("ignore", phaseless.PhaselessWarning)
    folder = parser.parse_args().data
    with tempfile.TemporaryDirectory() as temporary:
        fleet(folder, Path(temporary))
    retrieval(folder)
