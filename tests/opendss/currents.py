"""Write tests/data/answers: OpenDSS's currents on the embedded feeders, with the exact readings of the same steps.

Run it from the repository's root. It needs `pip install opendssdirect.py`.
"""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import opendssdirect as dss

ROOT = Path.cwd()
LOAD_LEVELS = (0.25, 0.6, 1.0, 1.3)
TIE = """new linecode.tie r1=0.27 x1=0.14 r0=0.82 x0=0.36 c1=0 c0=0 units=km
new line.tie bus1=t2 bus2=t4 linecode=tie length=1.5 units=km"""
EXPORT_KW = 20


def phasors(pairs: list[float]) -> np.ndarray:
    return np.array(pairs).view(complex)


def active(*classes: object) -> Iterator[str]:
    """Makes each element of these classes the active one in turn."""
    for elements in classes:
        for _ in elements:
            yield dss.CktElement.Name().lower()


def voltages() -> dict[str, complex]:
    return dict(zip((name.lower() for name in dss.Circuit.YNodeOrder()), phasors(dss.Circuit.YNodeVArray()), strict=True))


def readings(step: int) -> Iterator[str]:
    """A meter on each phase node that draws power, and the volts of the source bus."""
    volts, drawn = voltages(), defaultdict(complex)
    for _ in active(dss.Loads, dss.PVsystems, dss.Generators):
        bus = dss.CktElement.BusNames()[0].split(".")[0].lower()
        for node, kva in zip(dss.CktElement.NodeOrder(), phasors(dss.CktElement.Powers()), strict=True):
            if 1 <= node <= 3:
                drawn[f"{bus}.{node}"] += kva
    yield from (f"{step},{node},{abs(volts[node]):.9g},{kva.real:.9g},{kva.imag:.9g}" for node, kva in drawn.items())
    yield from (f"{step},{node},{abs(volts[node]):.9g},," for node in list(volts)[:3])


def currents(step: int) -> Iterator[str]:
    for name in active(dss.Lines, dss.Transformers):
        amps, kva = abs(phasors(dss.CktElement.Currents())), phasors(dss.CktElement.Powers())
        loss, rating = dss.CktElement.Losses()[0] / 1e3, dss.CktElement.NormalAmps()
        for k in range(dss.CktElement.NumPhases()):
            yield f"{step},{name},{k + 1},{amps[k]:.7g},{kva[k].real:.7g},{kva[k].imag:.7g},{loss:.7g},{rating:.7g}"


def load(feeder: str, level: float, more: str = "") -> None:
    """With loads of constant power, as the answers take them, and with the controls settled and then held."""
    dss.Text.Commands("clear\nset defaultbasefrequency=60")  # a European script leaves it at 50
    dss.Text.Commands(f'redirect "{ROOT}/dss-cases/{feeder}.dss"\nbatchedit load..* model=1 vminpu=0.5 vmaxpu=1.5')
    dss.Text.Commands(f"set loadmult={level} tolerance=1e-10 maxiterations=100\nsolve\nset controlmode=off\n{more}\nsolve")


def write(name: str, header: str, rows: list[str]) -> None:
    (ROOT / "tests/data/answers" / name).write_text("\n".join([header, *rows]) + "\n")


def main() -> None:
    for feeder in ("north-american", "european"):
        read, flows = [], []
        for step, level in enumerate(LOAD_LEVELS, 1):
            load(feeder, level)
            read += readings(step)
            flows += currents(step)
        write(f"{feeder}-readings.csv", "time,meter,volts,kw,kvar", read)
        write(f"{feeder}-currents.csv", "time,element,conductor,amps,kw,kvar,loss_kw,rated_amps", flows)

    closed = []
    for step, level in enumerate(LOAD_LEVELS, 1):
        load("north-american", level, TIE)
        closed += [row for row in currents(step) if ",line.tie," in row]
    write("tie-currents.csv", "time,element,conductor,amps,kw,kvar,loss_kw,rated_amps", closed)

    load("north-american", LOAD_LEVELS[0])
    before = voltages()
    load("north-american", LOAD_LEVELS[0], f"new load.panels phases=1 bus1=home1.1 kv=0.12 kw={-EXPORT_KW} kvar=0 status=fixed vmaxpu=2")
    write("export-rises.csv", "node,volts", [f"{node},{abs(after) - abs(before[node]):.7g}" for node, after in voltages().items()])


if __name__ == "__main__":
    main()
