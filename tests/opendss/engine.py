#!/usr/bin/env python3
"""Ask the real OpenDSS engine (pip install opendssdirect.py).

    engine.py SCRIPT.dss     prints node,volts,angle_deg,base_volts; the references in dss-cases come from this
    engine.py --series SCRIPT.dss   prints step,node,volts,angle_deg for the time series on its last line
    engine.py --properties   prints every supported class's properties, as in tests/data/opendss-properties.txt
"""

import cmath
import math
import sys
from pathlib import Path

import opendssdirect as dss

run = dss.Text.Command
Voltages = dict[str, tuple[complex, float]]


def solve(script: Path) -> Voltages:
    """Each node's phasor and base after the script and one more snapshot at a tight tolerance."""
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowChangeDir(False)
    try:
        run(f'compile "{script.resolve()}"')
        if dss.Solution.Mode() != 0:
            run("set mode=snapshot")
        run("set tolerance=1e-10 maxiterations=2000 maxcontroliter=200")
        run("solve")
    except dss.DSSException as error:
        raise RuntimeError(str(error)) from None
    return solved()


def solved() -> Voltages:
    if not dss.Solution.Converged():
        raise RuntimeError("OpenDSS did not converge")
    parts = dss.Circuit.YNodeVArray()
    voltages: Voltages = {}
    for k, node in enumerate(dss.Circuit.YNodeOrder()):
        dss.Circuit.SetActiveBus(node.rsplit(".", 1)[0])
        voltages[node.lower()] = complex(parts[2 * k], parts[2 * k + 1]), dss.Bus.kVBase() * 1e3
    return voltages


def series(script: Path) -> Voltages:
    """The same for each step of the time series that is the script's last line, by `step:node`."""
    *commands, _ = script.read_text().strip().splitlines()
    voltages: Voltages = {}
    try:
        for command in [*commands, "set tolerance=1e-10 maxiterations=500"]:
            run(command)
        steps = dss.Solution.Number()
        for step in range(1, steps + 1):
            run("solve number=1")
            voltages |= {f"{step}:{node}": own for node, own in solved().items()}
    except dss.DSSException as error:
        raise RuntimeError(str(error)) from None
    return voltages


def print_properties() -> None:
    table = Path(__file__).parents[1] / "data/opendss-properties.txt"
    run("new circuit.any")
    for line in table.read_text().splitlines():
        name = line.split(":")[0]
        if name not in map(str.lower, dss.Basic.Classes()):
            print(line)  # `windgen` came with DSS C-API 0.15.
            continue
        try:
            run(f"new {name}.any")
        except dss.DSSException:
            pass  # A control with nothing to act on is created all the same.
        dss.Basic.SetActiveClass(name)
        dss.ActiveClass.Name("any")
        print(f"{name}:", " ".join(dss.Element.AllPropertyNames()).lower())


if __name__ == "__main__":
    if len(sys.argv) != 2 + ("--series" in sys.argv):
        sys.exit(__doc__)
    if sys.argv[1] == "--series":
        print("step,node,volts,angle_deg")
        for key, (u, _) in series(Path(sys.argv[2])).items():
            print(f"{key.replace(':', ',')},{abs(u):.11g},{math.degrees(cmath.phase(u)):.9f}")
    elif sys.argv[1] == "--properties":
        print_properties()
    else:
        print("node,volts,angle_deg,base_volts")
        for node, (u, base) in solve(Path(sys.argv[1])).items():
            print(f"{node},{abs(u):.11g},{math.degrees(cmath.phase(u)):.9f},{base:.9g}")
