"""power-grid-model's state estimation on the low-voltage network of a feeder, with the powers of a file of readings.

Its voltage sensors need all three phases of a bus, which the file lacks. So its voltages come from its own power flow at
those powers, with no noise. The calls are as its manual advises for speed: one batch, and only the columns that are needed.
"""

import csv
import gzip
import time
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect as dss  # type: ignore[import-untyped]
import power_grid_model as pgm
from numpy.typing import NDArray

STEPS = 96
# Per unit. phaseless stops at a hundredth of the meters' noise of 0.1 %.
TOLERANCE = 1e-5
VOLTAGE_NOISE, POWER_NOISE = 1e-3, 1e-2
NODE = pgm.ComponentType.node
WANTED: Any = {NODE: ["u", "u_angle"]}


class Grid:
    """Gives each component the next free number."""

    def __init__(self) -> None:
        self.tables: dict[str, NDArray[Any]] = {}

    def add(self, component: str, count: int, **columns: object) -> NDArray[Any]:
        table = pgm.initialize_array("input", component, count)
        table["id"] = sum(map(len, self.tables.values())) + np.arange(count)
        for title, values in columns.items():
            table[title] = values
        self.tables[component] = table
        return np.asarray(table["id"])


def powers(readings: Path) -> tuple[list[str], NDArray[np.complex128]]:
    """The buses that draw power, and their VA by step, bus and phase."""
    with gzip.open(readings, "rt") as file:
        rows = [row for row in csv.DictReader(file) if row["kw"]]
    steps = {stamp: step for step, stamp in enumerate(sorted({row["time"] for row in rows})[:STEPS])}
    buses = sorted({row["meter"].split(".")[0] for row in rows})

    drawn = np.zeros((STEPS, len(buses), 3), complex)
    for row in filter(lambda row: row["time"] in steps, rows):
        bus, phase = row["meter"].split(".")
        drawn[steps[row["time"]], buses.index(bus), int(phase) - 1] = 1e3 * complex(float(row["kw"]), float(row["kvar"]))
    return buses, drawn


def network(master: Path) -> tuple[Grid, dict[str, int], float]:
    """The lines, with a source at the start of the first. Also gives each bus's number, and the volts to ground."""
    dss.Text.Command(f'redirect "{master}"')
    ends, ohms, numbers = [], [], dict[str, int]()
    for line in dss.Lines:
        ends.append([numbers.setdefault(bus.split(".")[0], len(numbers)) for bus in (line.Bus1(), line.Bus2())])
        ohms.append(np.array([line.R1(), line.X1(), line.R0(), line.X0()]) * line.Length())
    dss.Circuit.SetActiveBus(next(iter(numbers)))
    volts = 1e3 * dss.Bus.kVBase()

    grid = Grid()
    grid.add("node", len(numbers), u_rated=volts * 3**0.5)
    columns = dict(zip(["from_node", "to_node", "r1", "x1", "r0", "x0"], [*np.transpose(ends), *np.transpose(ohms)]))
    grid.add("line", len(ends), from_status=True, to_status=True, **columns, **dict.fromkeys(["c1", "c0", "tan1", "tan0"], 0))
    grid.add("source", 1, node=0, status=True, u_ref=1.05)
    return grid, numbers, volts


def estimation_ms(master: Path, readings: Path) -> dict[str, float]:
    """Milliseconds for each step, by every method that converges on all of them."""
    (grid, numbers, volts), (buses, drawn) = network(master), powers(readings)
    houses = [numbers[bus] for bus in buses]
    loads = grid.add("asym_load", len(houses), node=houses, status=True, type=pgm.LoadGenType.const_power)
    grid.add("asym_voltage_sensor", len(houses) + 1, measured_object=[0, *houses], u_sigma=VOLTAGE_NOISE * volts, u_measured=volts)
    at_load = {"measured_object": loads, "measured_terminal_type": pgm.MeasuredTerminalType.load}
    grid.add("asym_power_sensor", len(loads), **at_load, power_sigma=POWER_NOISE * abs(drawn).sum(axis=2).mean())

    model, (watts, vars_) = pgm.PowerGridModel(grid.tables), (np.ascontiguousarray(part) for part in (drawn.real, drawn.imag))
    flow = model.calculate_power_flow(
        symmetric=False, update_data={"asym_load": {"p_specified": watts, "q_specified": vars_}}, output_component_types=WANTED
    )
    batch = {
        "asym_voltage_sensor": {"u_measured": np.ascontiguousarray(flow[NODE]["u"][:, [0, *houses]])},
        "asym_power_sensor": {"p_measured": watts, "q_measured": vars_},
    }

    def once(method: str) -> float:
        start = time.perf_counter()
        found = model.calculate_state_estimation(
            symmetric=False, calculation_method=method, error_tolerance=TOLERANCE, max_iterations=200, update_data=batch, output_component_types=WANTED
        )
        elapsed = time.perf_counter() - start
        assert abs(found[NODE]["u"] - flow[NODE]["u"]).max() < VOLTAGE_NOISE * volts, "the peer has not found the state"
        return 1e3 * elapsed / STEPS

    times = {}
    for method in ("iterative_linear", "newton_raphson"):
        try:
            times[method] = min(once(method) for _ in range(3))
        except RuntimeError:
            print(f"power-grid-model's {method} does not converge.")
    return times
