#!/usr/bin/env python3
"""The accuracy figures that no shared check gives.

    accuracy.py [--exe PATH] [--data FOLDER] [SECTION...]      sections: phases, confidence, transformers, seeds, studies

FOLDER holds the public feeders and tools/make_field.py. It needs `pip install opendssdirect.py numpy polars`.
"""

import argparse
import csv
import json
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path
from statistics import mean, median

import numpy as np
import polars as pl

ROOT = Path(__file__).resolve().parents[1]
SEEDS = (1, 2, 3)
LARGEST = ("ieee8500", "ckt24", "j1", "ckt5", "ieee342", "smart-ds")


def rows(path: Path, delimiter: str = ",") -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file, delimiter=delimiter))


def masters(data: Path) -> dict[str, Path]:
    return {row["name"]: data / "feeders" / row["master"] for row in rows(data / "feeders/index.tsv", "\t")}


def run(*words: object) -> None:
    subprocess.run([str(word) for word in words], check=True, capture_output=True)


def first_steps(readings: Path, steps: int, shortened: Path) -> None:
    header, *lines = readings.read_text().splitlines(keepends=True)
    times = set(sorted({line.partition(",")[0] for line in lines})[:steps])
    shortened.write_text(header + "".join(line for line in lines if line.partition(",")[0] in times))


def phases(exe: Path, data: Path, scratch: Path) -> None:
    """Wrong phases that `calibrate` names, and right ones that it moves, against the number of steps."""
    print("| Feeder | Steps | Wrong in the records | Named | Falsely moved | Runs that failed |\n|---|--:|--:|--:|--:|--:|")
    for name, scale in (("ieee123", 0.5), ("european-lv", 0.8)):
        master = masters(data)[name]
        for seed in SEEDS:
            flags = ["--days", 30, "--seed", seed, "--scale", scale, "--phase-error", 0.15, "--impedance-error", 0.2]
            run(sys.executable, "-B", data / "tools/make_field.py", master, scratch / str(seed), *flags)

        for steps in (48, 96, 288, 672, 2880):
            wrong: set[tuple[int, str]] = set()
            named: set[tuple[int, str]] = set()
            failed = 0
            for seed in SEEDS:
                first_steps(scratch / f"{seed}/readings.csv", steps, scratch / "readings.csv")
                wrong |= {(seed, own) for own in json.loads((scratch / f"{seed}/faults.json").read_text())["phase"]}
                try:
                    run(exe, "calibrate", scratch / "readings.csv", "--feeder", master, "-o", scratch / "out")
                except subprocess.CalledProcessError:
                    failed += 1
                    continue
                named |= {(seed, row["element"]) for row in rows(scratch / "out/findings.csv") if row["kind"] == "phase"}
            print(f"| {name} | {steps} | {len(wrong)} | {len(named & wrong)} | {len(named - wrong)} | {failed} |", flush=True)


def confidence(exe: Path, data: Path, scratch: Path) -> None:
    """Wrong records of all but the largest feeders: the findings that are given as 99 % sure, the false ones among them, and the angles."""
    print("| Feeder | Seed | Degrees rms | Within two sigma | Sure findings | False |\n|---|--:|--:|--:|--:|---|")
    flags = ["--days", 7, "--impedance-error", 0.2, "--phase-error", 0.1, "--tap-error", 0.1]
    smaller = {name: master for name, master in masters(data).items() if name not in LARGEST}
    for (name, master), seed in product(smaller.items(), SEEDS[1:]):
        try:
            run(sys.executable, "-B", data / "tools/make_field.py", master, scratch, "--seed", seed, *flags)
        except subprocess.CalledProcessError:
            print(f"| {name} | {seed} | OpenDSS cannot simulate it | | | |", flush=True)
            continue
        run(exe, "calibrate", scratch / "readings.csv", "--feeder", master, "-o", scratch / "out")
        error, covered = score(exe, scratch, "angle_deg", "--feeder", master)

        # Every impedance is off, so those findings cannot be false.
        wrong = json.loads((scratch / "faults.json").read_text())
        sure = [row for row in rows(scratch / "out/findings.csv") if row["kind"] not in ("impedance", "unsure") and float(row["confidence"]) >= 0.99]
        false = [f"{row['kind']} {row['element']}" for row in sure if row["element"].lower() not in wrong.get(row["kind"], [])]
        print(f"| {name} | {seed} | {error:.2g} | {covered:.0%} | {len(sure)} | {', '.join(false)} |", flush=True)


def transformers(exe: Path, data: Path, scratch: Path) -> None:
    """Customers on the wrong transformer that `calibrate` puts on the right one, against the number of days."""
    print("| Days | Wrong in the records | Put right | Moved wrongly | Of all customers, then right |\n|--:|--:|--:|--:|--:|")
    flags = ["--days", 14, "--services", "--transformer-error", 0.05, "--impedance-error", 0.2, "--phase-error", 0.15]
    for seed in SEEDS:
        run(sys.executable, "-B", data / "tools/make_utility.py", masters(data)["ieee123"], scratch / str(seed), "--seed", seed, *flags)

    for days in (1, 2, 4, 7, 14):
        wrong = put_right = moved_wrongly = spoilt = customers = 0
        for folder in (scratch / str(seed) for seed in SEEDS):
            first_steps(folder / "readings.csv", 96 * days, scratch / "readings.csv")
            run(exe, "calibrate", scratch / "readings.csv", "--feeder", folder / "records.dss", "--map", folder / "map.csv", "-o", scratch / "out")
            truly = json.loads((folder / "faults.json").read_text())["connection"]
            found = {row["element"]: row["found"] for row in rows(scratch / "out/findings.csv") if row["kind"] == "connection"}

            wrong += len(truly)
            put_right += len(found.items() & truly.items())
            moved_wrongly += len(found.items() - truly.items())
            spoilt += len(found.keys() - truly.keys())
            customers += len(np.load(folder / "truth.npz")["names"])
        print(f"| {days} | {wrong} | {put_right} | {moved_wrongly} | {1 - (wrong - put_right + spoilt) / customers:.1%} |", flush=True)


def score(exe: Path, folder: Path, column: str, *flags: object) -> tuple[float, float]:
    """The error of a column in degrees, and the share of errors within two sigma."""
    truth = np.load(folder / "truth.npz")
    run(exe, "retrieve", folder / "readings.csv", *flags, "-o", folder / "angles.parquet")
    table = pl.read_parquet(folder / "angles.parquet")
    angles, sigmas = (table.pivot("meter", index="time", values=name).select(truth["names"].tolist()).to_numpy() for name in (column, "sigma_deg"))
    errors = (angles - truth[column] + 180) % 360 - 180
    return float(np.sqrt(np.mean(errors**2))), float(np.mean(abs(errors) <= 2 * sigmas))


def seeds(exe: Path, data: Path, scratch: Path) -> None:
    """Field conditions with no model, on several seeds and spans."""
    print("| Feeder | Days | Metered | Degrees rms | Within two sigma |\n|---|--:|--:|--:|--:|")
    cases = [("ieee123", 21, 1), ("ieee123", 90, 1), ("ieee123", 21, 0.8), ("european-lv", 21, 1), ("european-lv", 90, 1), ("european-lv", 21, 0.8)]
    for name, days, metered in [*cases, ("keele", 21, 1), ("keele", 90, 1), ("ckt5", 21, 1), ("ckt5", 60, 1)]:
        scores = []
        for seed in SEEDS:
            flags = ["--days", days, "--seed", seed, "--metered", metered, "--scale", 0.8 if name == "european-lv" else 0.5]
            run(sys.executable, "-B", data / "tools/make_field.py", masters(data)[name], scratch / "field", *flags)
            head = np.load(scratch / "field/truth.npz")["head"]
            scores.append(score(exe, scratch / "field", "shift_deg", "--head", head))
        errors, covered = zip(*scores, strict=True)
        print(f"| {name} | {days} | {metered:.0%} | {min(errors):.2g} to {max(errors):.2g} | {min(covered):.0%} to {max(covered):.0%} |", flush=True)


def studies(exe: Path, data: Path, scratch: Path) -> None:
    """`study` with its defaults on every feeder, with no model."""
    print("| Feeder | Degrees rms | True shift | Within two sigma |\n|---|--:|--:|--:|")
    errors, covered = [], []
    for name, master in masters(data).items():
        run(exe, "study", "--sampled-volts", "0", "--resolution", "0", "--bias", "0", master, "-o", scratch / "study.csv")
        result = next(row for row in rows(scratch / "study.csv") if (row["method"], row["phase"]) == ("model-free", "all"))
        if not result["rms_deg"]:
            print(f"| {name} | {result['failure']} | | |", flush=True)
            continue
        errors.append(float(result["rms_deg"]))
        covered.append(float(result["within_two_sigma"]))
        print(f"| {name} | {errors[-1]:.2g} | {float(result['true_shift_deg']):.2g} | {covered[-1]:.0%} |", flush=True)
    print(f"{len(errors)} results: median {median(errors):.2g} degrees; within two sigma {mean(covered):.0%} on average.")


def main() -> None:
    sections = {section.__name__: section for section in (phases, confidence, transformers, seeds, studies)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--exe", type=Path, default=ROOT / "target/release/phaseless")
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared")
    parser.add_argument("sections", nargs="*", default=list(sections))
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        for name in args.sections:
            sections[name](args.exe, args.data, Path(scratch))


if __name__ == "__main__":
    main()
