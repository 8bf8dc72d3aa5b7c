#!/usr/bin/env python3
"""Time phaseless beside OpenDSS, power-grid-model, NumPy and faer, all in one run.

    peers.py [--data FOLDER] [SECTION...]      sections: flow, series, retrieve, learn, calibrate, wrong_model, switches, answers, scaling, year

FOLDER holds the public feeders, their meters and tools/time_peers.py. It needs Linux, and
`pip install opendssdirect.py power-grid-model`.

A limit is the time that no program could save: to start, read the input's bytes, factor the matrix once, and write the
result's bytes. It allows nothing for parsing, solving or formatting.
"""

import argparse
import gzip
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import cache, partial
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXE = ROOT / "target/release/phaseless"


def run(*words: object, runs: int = 5) -> float:
    """The best wall time of the whole process, in milliseconds."""
    command = [EXE, *map(str, words)]
    return peers.best_ms(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL), runs)


def peak_megabytes(*words: object) -> float:
    """Measured from a small parent, since a child starts with the high-water mark of its own."""
    script = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True, stdout=s.DEVNULL); print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    return int(subprocess.run([sys.executable, "-c", script, EXE, *map(str, words)], check=True, capture_output=True).stdout) / 1024


def seconds_and_megabytes(*words: object) -> tuple[float, float]:
    """Both from one run, for work that is too long to repeat."""
    start = time.perf_counter()
    peak = peak_megabytes(*words)
    return time.perf_counter() - start, peak


def show(work: str, ours: float, peer: str, theirs: float, limit: float | None = None) -> None:
    over_limit = f"{ours / limit:.2g}" if limit else ""
    print(f"| {work} | {ours:.3g} | {peer} | {theirs:.3g} | {theirs / ours:.3g} | {over_limit} |", flush=True)


@cache
def kernels(*words: Path | str) -> dict[str, float]:
    """What benches/kernels.rs measures inside its process."""
    return dict(json.loads(subprocess.run([args.kernels, *words], check=True, capture_output=True).stdout))


def scripts(path: Path) -> list[Path]:
    """A script and those that it redirects to."""
    beside = {own.name.lower(): own for own in path.parent.iterdir()}
    named = re.findall(r"(?im)^\s*redirect\s+(\S+)", path.read_text("latin-1"))
    return [path, *(own for name in named if name.lower() in beside for own in scripts(beside[name.lower()]))]


def command_and_limit(master: Path, inputs: list[Path], *words: object, runs: int = 5) -> tuple[float, float]:
    """A command on one thread that writes a CSV file, and its limit."""
    result = scratch / "result.csv"
    result.unlink(missing_ok=True)  # A result of another kind is never replaced.
    ours, written = run(*words, "-o", result, "--threads", 1, runs=runs), result.read_bytes()

    def move_bytes() -> None:
        for path in [*scripts(master), *inputs]:
            (gzip.decompress if path.suffix == ".gz" else len)(path.read_bytes())
        result.write_bytes(written)

    return ours, run("--version", runs=20) + kernels(master)["factor"] + peers.best_ms(move_bytes, runs)


def limit_in_memory(master: Path, steps: int, numbers: int) -> float:
    """For each of so many steps, which give so many numbers each."""
    return (kernels(master)["factor"] + peers.best_ms(lambda: peers.np.ones((steps, numbers)))) / steps


@cache
def opendss(name: str) -> list[float]:
    return list(peers.time_opendss(name).values())


def simulated(feeder: Path, days: int) -> Path:
    folder = scratch / f"{feeder.stem}-{days}"
    if not folder.exists():
        run("simulate", feeder, "--days", days, "-o", folder, runs=1)
    return folder / "readings.csv"


def flow() -> None:
    for name in ("european-lv", "ieee8500", "ckt24"):
        master, (whole, step) = peers.MASTERS[name], opendss(name)
        solved, limit = command_and_limit(master, [], "solve", master, runs=20)
        show(f"`solve` {name}", solved, "OpenDSS, in its process", whole, limit)

        ours, nodes = kernels(master), len((scratch / "result.csv").read_text().splitlines()) - 1
        show(f"a step of {name}, all nodes", ours["step, all nodes"], "OpenDSS", step, limit_in_memory(master, peers.STEPS, 2 * nodes))
        show("less work: only the loads' nodes", ours["step"], "OpenDSS", step)
        if name == "ieee8500":
            show("series step, two threads", ours["step of 960, two threads"], "one thread", ours["step of 960"])
            for work in ("factor", "solve"):
                show(f"sparse LU: {work}", ours[work], "faer, which also pivots", ours[f"{work}, faer"])
            for work in ("powers", "angles"):
                show(f"a million {work} by their series", ours[f"{work} by series"], "the standard functions", ours[f"{work}, standard"])


def day_in_opendss(script: Path, export: bool) -> None:
    """Each step's voltages go to a CSV file, or else only into an array."""
    peers.run(f'compile "{script}"')
    peers.run(f'set datapath="{scratch}"')
    for _ in range(peers.STEPS):
        peers.run("solve number=1")
        if export:
            peers.run(f'export voltages "{scratch / "voltages.csv"}"')
        else:
            peers.dss.Circuit.YNodeVArray()


def series() -> None:
    """A day of quarter hours with the controls on, from reading the script to the last node's voltage."""
    day = " ".join(f"{0.75 + 0.25 * peers.np.sin(2 * peers.np.pi * k / peers.STEPS):.4f}" for k in range(peers.STEPS))
    for name in ("ieee8500", "ckt24"):
        script = scratch / f"day-{name}.dss"
        commands = [
            f'redirect "{peers.MASTERS[name]}"',
            f"new loadshape.day npts={peers.STEPS} minterval=15 mult=({day})",
            "batchedit load..* daily=day",
            "batchedit monitor..* enabled=no",
            "batchedit energymeter..* enabled=no",
            f"set mode=daily stepsize=15m number={peers.STEPS} tolerance=1e-8 maxiterations=200 maxcontroliter=200",
        ]
        script.write_text("\n".join(commands))
        ours = run("series", script, "--tolerance", 1e-8, "-o", scratch / "day.csv", "--threads", 1)
        for export, peer in ((True, "OpenDSS, exporting each step"), (False, "OpenDSS, writing nothing")):
            show(f"`series`, a day of {name} to CSV", ours, peer, peers.best_ms(partial(day_in_opendss, script, export), 2))


def retrieve() -> None:
    master, readings, steps = peers.MASTERS["european-lv"], args.data / "meters/european-lv/noisy.csv.gz", 2016
    method, theirs = min(grid_model.estimation_ms(master, readings).items(), key=lambda timed: timed[1])
    peer, words, ours = f"power-grid-model, {method}", ["retrieve", readings, "--feeder", master], kernels(master, readings)

    all_nodes, limit = command_and_limit(master, [readings], *words, "--all-nodes", runs=3)
    rows = (scratch / "result.csv").read_bytes().count(b"\n") // steps
    show("a step of retrieval, all nodes, in memory", ours["step, all nodes"], peer, theirs, limit_in_memory(master, steps, 4 * rows))
    show("more work: the command, from and to CSV", all_nodes / steps, peer, theirs, limit / steps)
    ports, limit = command_and_limit(master, [readings], *words)
    show("less work: the command, metered ports only", ports / steps, peer, theirs, limit / steps)
    show("the peer with lighter loads of its own", ours["step, all nodes"], peer, peers.time_power_grid_model()["pgm european-lv estimate"])
    show("a step of retrieval, two threads", ours["step, two threads"], "one thread", ours["step"])

    master = peers.MASTERS["ieee8500"]
    words = ["retrieve", simulated(master, 7), "--feeder", master, "--format", "csv", "--threads", 1]
    show("a step of ieee8500, metered ports only", run(*words, runs=2) / 672, "OpenDSS's power flow", opendss("ieee8500")[1])
    linear = [*words, "--method", "linear"]
    show(f"the same by the linear method, {peak_megabytes(*linear):.0f} MB", run(*linear, runs=2) / 672, "OpenDSS's power flow", opendss("ieee8500")[1])


def town(houses: int) -> Path:
    """Streets of twenty houses along a three-phase trunk, whose drop is the same for any number of them."""
    lines = ["new circuit.town basekv=12.47 bus1=t0", "new linecode.a nphases=1 r1=0.5 x1=0.7 units=km"]
    for house in range(houses):
        street, phase = house // 20 + 1, house // 20 % 3 + 1
        if house % 20 == 0:
            lines.append(f"new line.t{street} bus1=t{street - 1} bus2=t{street} length={0.1 * (1000 / houses) ** 2:g} units=km")
        before = f"h{house - 1}" if house % 20 else f"t{street}"
        lines.append(f"new line.h{house} bus1={before}.{phase} bus2=h{house}.{phase} linecode=a length=0.3 units=km")
        lines.append(f"new load.h{house} phases=1 bus1=h{house}.{phase} kv=7.2 kw={4 + house % 5} pf=0.95")
    (scratch / f"town{houses}.dss").write_text("\n".join([*lines, "set voltagebases=[12.47]", "calcvoltagebases"]))
    return scratch / f"town{houses}.dss"


def learn() -> None:
    random = peers.np.random.default_rng(0)
    design, targets = random.standard_normal((8640, 2001)), random.standard_normal((8640, 1000))
    lstsq = peers.best_ms(lambda: peers.np.linalg.lstsq(design, targets, rcond=None), 9)
    words = ["learn", simulated(town(1000), 90), "--head", "t0", "-o", scratch / "town.json", "--threads", 2]
    peer, in_memory = "one `numpy.linalg.lstsq`", kernels("learn", simulated(town(1000), 90), "t0")["learn"]
    show("learning 1,000 meters by 8,640 steps, in memory", in_memory, peer, lstsq)
    show(f"more work: `learn`, from CSV, {peak_megabytes(*words):.0f} MB", run(*words, runs=3), peer, lstsq)

    # The simulator takes 20 million readings, the head's among them.
    words[1] = simulated(town(9900), 21)
    seconds, peak = seconds_and_megabytes(*words)
    print(f"`learn`, 9,900 meters by 2,016 steps: {seconds:.0f} s, {peak:.0f} MB.")


def calibrate() -> None:
    """On two threads, with wrong lengths, phases and taps. Plain retrieval is of the same feeder with right records."""

    def command(name: str, feeder: Path, days: int, *faults: object) -> list[object]:
        folder = scratch / f"{feeder.stem}-{name}"
        maker = [sys.executable, "-B", args.data / "tools/make_field.py", feeder, folder, "--days", days, *faults]
        subprocess.run([str(word) for word in maker], check=True)
        return [name, folder / "readings.csv", "--feeder", feeder, "-o", folder / "result", "--threads", 2]

    master = args.data / "feeders/epri/EPRITestCircuits/ckt5/Master_ckt5.dss"
    faults = ["--impedance-error", 0.2, "--phase-error", 0.1, "--tap-error", 0.1]
    plain, words = [*command("retrieve", master, 21), "--format", "csv"], command("calibrate", master, 21, *faults)
    trusted = run(*plain, "--trust-feeder", runs=2)
    show("`retrieve --trust-feeder`, ckt5 for 21 days", trusted, "with the test of the model", run(*plain, runs=2))
    seconds, peak = seconds_and_megabytes(*words)
    show("the same", trusted, f"`calibrate`, {peak:.0f} MB", 1e3 * seconds)

    one, ten = (command("calibrate", town(houses), 7, *faults) for houses in (200, 2000))
    show("`calibrate`, 200 meters for 7 days", run(*one, runs=1), "ten times the meters", run(*ten, runs=1))


def wrong_model() -> None:
    """A week from records with wrong lengths, phases and taps, in processor time on one thread."""
    import check_field
    import time_wrong_model as replay

    for feeder in replay.LIMITS:
        case = {"feeder": feeder, "flags": replay.FLAGS}
        master, readings = check_field.master(case), check_field.readings(case) / "readings.csv"
        ours, theirs = replay.our_seconds(str(EXE), master, readings), replay.replay_seconds(master, readings)
        show(f"`retrieve` from a wrong model of {feeder}", 1e3 * ours, "OpenDSS, replaying the readings", 1e3 * theirs)


def switches() -> None:
    """A week of ieee8500 with wrong impedances, as recorded and with something switched for three days."""
    master = peers.MASTERS["ieee8500"]
    dated = ["--switch-days", 2, 5, "--switch"]
    cases: dict[str, list[object]] = {
        "nothing switched": [],
        "a capacitor switched": [*dated, "capacitor.capbank3"],
        "load on another feeder": [*dated, "line.l9191_48332_sw", "--other-feeder"],
    }
    for number, (case, flags) in enumerate(cases.items()):
        folder = scratch / f"switches{number}"
        run("simulate", master, "--days", 7, "--impedance-error", 0.2, *flags, "-o", folder, runs=1)
        took = kernels("switches", master, folder / "readings.csv")
        assert took["named"] == bool(flags), f"{case}: {took['named']} switches are named"
        show(f"calibrating ieee8500 but for the switches, {case}", took["all"] - took["switches"], "with them", took["all"])


def answers() -> None:
    """A week, each against the retrieval that it rests on."""
    ckt5 = args.data / "feeders/epri/EPRITestCircuits/ckt5/Master_ckt5.dss"

    def timed(command: str, master: Path, *flags: object) -> float:
        return run(command, simulated(master, 7), "--feeder", master, "--format", "csv", "--threads", 1, *flags, runs=2)

    for name, master in (("european-lv", peers.MASTERS["european-lv"]), ("ckt5", ckt5)):
        all_nodes = timed("retrieve", master, "--all-nodes")
        show(f"`flows`, {name}", timed("flows", master), "`retrieve --all-nodes`", all_nodes)
        show(f"`flows --steps`, {name}", timed("flows", master, "--steps"), "the same", all_nodes)
    show("`hosting`, all customers of ckt5", timed("hosting", ckt5, "--max-volts", 264), "`retrieve`", timed("retrieve", ckt5))

    master = peers.MASTERS["european-lv"]
    year = {command: peak_megabytes(command, simulated(master, 365), "--feeder", master, "--format", "csv") for command in ("flows", "retrieve")}
    show("`flows`, a year of european-lv, MB", year["flows"], "`retrieve`, MB", year["retrieve"])


def copies(count: int) -> Path:
    """ieee8500's lines, transformers and loads, so many times over on its one source."""
    folder = peers.MASTERS["ieee8500"].parent
    read = lambda name: next(path for path in folder.iterdir() if path.name.lower() == name.lower()).read_text("latin-1")
    files = re.findall(r"(?im)^redirect\s+(\S+)", read(peers.MASTERS["ieee8500"].name))
    text = "\n".join(read(name) for name in files if not re.search("cap|regul", name, re.IGNORECASE) or name.lower() == "regulators.dss")
    statements = [s for s in re.sub(r"\n\s*~", " ", re.sub(r"(!|//).*", "", text)).splitlines() if not re.match(r"(?i)\s*new regcontrol", s)]
    own = [s for s in statements if re.match(r"(?i)\s*new (line|transformer|load|reactor)\.", s)]
    buses = lambda match, k: re.sub(r"(?i)([=\[(,\s])(?!sourcebus)(?=[\w])", rf"\1c{k}", match[0])
    rename = lambda s, k: re.sub(r"(?i)(?<=\bbus)(es=[\[(][^\])]*|\d?=\S+)", lambda m: buses(m, k), s.replace(".", f".c{k}", 1))
    head = ["new circuit.copies basekv=115 pu=1.05 r1=0 x1=0.001 r0=0 x0=0.001", *(s for s in statements if not re.match(r"(?i)\s*new (line|transformer|load|reactor)\.", s))]
    body = [rename(s, k) for k in range(count) for s in own]
    (scratch / f"copies{count}.dss").write_text("\n".join([*head, *body, "set voltagebases=[115 12.47 0.208]", "calcvoltagebases"]), "latin-1")
    return scratch / f"copies{count}.dss"


def scaling() -> None:
    one, ten = (["solve", copies(count), "--format", "csv", "--threads", 1] for count in (1, 10))
    show("`solve`, ieee8500 once", run(*one, runs=10), "ten times the nodes", run(*ten))
    show("its memory, MB", peak_megabytes(*one), "ten times the nodes", peak_megabytes(*ten))
    retrieval = lambda feeder, days, threads=1: run("retrieve", simulated(feeder, days), "--feeder", feeder, "--format", "csv", "--threads", threads, runs=2)
    show("`retrieve --feeder`, ieee8500 for a day", retrieval(one[1], 1), "ten times the nodes", retrieval(ten[1], 1))
    master = peers.MASTERS["ieee123"]
    show("`retrieve --feeder`, ieee123 for 21 days", retrieval(master, 21), "ten times the steps", retrieval(master, 210))
    sweep = lambda threads: run("study", master, "--sweep", "voltage-noise", "--repeats", 2, "--threads", threads, runs=2)
    show("`study --sweep` on ieee123, two threads", sweep(2), "one thread", sweep(1))


def year() -> None:
    """A simulated week, written 52 times over with later dates."""
    master, path = peers.MASTERS["ieee8500"], scratch / "year.csv"
    header, *rows = simulated(master, 7).read_text().splitlines(keepends=True)
    days = {day: "".join(row for row in rows if row.startswith(day)) for day in sorted({row[:10] for row in rows})}
    with path.open("w") as file:
        file.write(header)
        for week in range(52):
            file.writelines(text.replace(day, str((datetime.fromisoformat(day) + timedelta(weeks=week)).date())) for day, text in days.items())
    seconds, peak = seconds_and_megabytes("retrieve", path, "--feeder", master, "--format", "csv")
    print(f"A year on ieee8500: {seconds:.0f} s on all threads, {peak:.0f} MB.")


if __name__ == "__main__":
    sections: dict[str, Callable[[], None]] = {section.__name__: section for section in (flow, series, retrieve, learn, calibrate, wrong_model, switches, answers, scaling, year)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared")
    parser.add_argument("sections", nargs="*", default=list(sections))
    args = parser.parse_args()
    # NumPy gets two threads, and the best kernels for the processor.
    os.environ.pop("OPENBLAS_CORETYPE", None)
    os.environ["OPENBLAS_NUM_THREADS"] = "2"
    sys.path.insert(0, str(args.data / "tools"))
    import grid_model
    import time_peers as peers

    build = ["cargo", "build", "-q", "--release", "--bins", "--bench", "kernels", "--message-format", "json"]
    built = map(json.loads, subprocess.run(build, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout.splitlines())
    args.kernels = next(own["executable"] for own in built if own.get("target", {}).get("name") == "kernels")
    print("| Work | phaseless, ms | Against | Its ms | Ratio | Over the limit |\n|---|--:|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        for name in args.sections:
            sections[name]()
