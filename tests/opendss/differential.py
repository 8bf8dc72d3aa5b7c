#!/usr/bin/env python3
"""Solve seeded random feeders with phaseless and with OpenDSS, and report each that differs by over 1e-6 pu.

    differential.py [--exe PATH] [--first SEED] [--count N] [--keep FOLDER] [--kind feeders|controls|series]
"""

import argparse
import cmath
import contextlib
import csv
import math
import multiprocessing
import random
import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import engine
from random_controls import ControlledFeeder
from random_feeder import Feeder


def is_series(script: Path) -> bool:
    return "stepsize=" in script.read_text()


def ask(script: Path) -> engine.Voltages:
    # The engine keeps its earth model across `clear`, so each feeder gets a fresh copy of it.
    with multiprocessing.get_context("fork").Pool(1) as fresh:
        return fresh.apply(engine.series if is_series(script) else engine.solve, (script,))


def own_scatter(script: Path, node: str) -> float:
    """How far OpenDSS's voltage moves, per unit, when reactances and lengths change in their twelfth digit."""
    dice, (u, base), most = random.Random(0), ask(script)[node], 0.0
    nudge = lambda match: f"{match[1]}{float(match[2]) * (1 + dice.uniform(-1e-12, 1e-12))!r}"
    with tempfile.TemporaryDirectory() as folder:
        nudged = Path(folder) / script.name
        for _ in range(12):
            nudged.write_text(re.sub(r"(?i)\b(xhl=|length=)([\d.]+)(?=\s)", nudge, script.read_text()))
            with contextlib.suppress(RuntimeError):
                most = max(most, abs(ask(nudged)[node][0] - u) / base)
    return most


def compare(exe: str, script: Path) -> tuple[str, str]:
    """The verdict, and its detail."""
    try:
        theirs = ask(script)
    except RuntimeError as error:
        return "unsolved by OpenDSS", str(error)
    command = "series" if is_series(script) else "solve"
    done = subprocess.run([exe, command, script, "--format", "csv"], capture_output=True, text=True, check=False)
    if done.returncode:
        return "different", done.stderr[done.stderr.find("error") :].partition("\n")[0]
    ours = {":".join(row[key] for key in ("step", "node") if key in row): row for row in csv.DictReader(done.stdout.splitlines())}
    if ours.keys() != theirs.keys():
        return "different", f"nodes {sorted(ours.keys() ^ theirs.keys())}"

    def error(node: str) -> float:
        row, (u, base) = ours[node], theirs[node]
        if u and not math.isclose(float(row.get("base_volts", base)), base, rel_tol=1e-6):
            return math.inf
        return abs(cmath.rect(float(row["volts"]), math.radians(float(row["angle_deg"]))) - u) / base

    worst = max(ours, key=error)
    if error(worst) <= 1e-6:
        return "same", ""
    scatter = own_scatter(script, worst)
    verdict = "within OpenDSS's rounding" if error(worst) <= 2 * scatter < 1e-3 else "different"
    return verdict, f"{error(worst):.1e} pu at {worst}, where its own scatter is {scatter:.1e}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--exe", default="target/release/phaseless")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--keep", type=Path, help="leave the scripts in this folder")
    parser.add_argument("--kind", choices=["feeders", "controls", "series"], default="feeders")
    args = parser.parse_args()
    verdicts: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(args.first, args.first + args.count):
            script = (args.keep or Path(scratch)) / f"{seed}.dss"
            feeder = Feeder(seed) if args.kind == "feeders" else ControlledFeeder(seed, args.kind == "series")
            script.write_text(feeder.text())
            verdict, detail = compare(args.exe, script)
            verdicts[verdict] += 1
            if verdict != "same":
                print(f"{seed}: {verdict}: {' '.join(detail.split())[:140]}", flush=True)
    print(dict(verdicts))
    sys.exit(1 if verdicts["different"] or not verdicts["same"] else 0)
