"""A script's daily, yearly or duty solve."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Unpack

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from . import _native
from ._arrow import numbers, repeating
from ._errors import diagnostics_of, warn
from ._feeder import Feeder, unread_feeder
from ._options import PathLike, WorkOptions, checked, names
from ._progress import working
from ._results import Report, Table


@dataclass(frozen=True, repr=False, eq=False)
class Series(Table):
    """`step`, `node`, `volts`, `angle_deg`, `hour` and `pu`. Step 1 is one step after the start."""

    nodes: list[str]
    hours: NDArray[np.float64]
    voltages: NDArray[np.complex128]
    """Phasors to ground in volts, with a row for each step and a column for each node."""
    states: Table
    """Each regulator's tap and each battery's stored kWh at each step."""
    report: Report


def _steps_and_hours(hours: NDArray[np.float64], rows_per_step: int) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """For each row: its step, its hour, and its index within the step."""
    steps, within = np.indices((len(hours), rows_per_step)).reshape(2, -1)
    return steps + 1, hours[steps], within


def _voltage_table(found: dict[str, Any], hours: NDArray[np.float64], voltages: NDArray[np.complex128]) -> pa.Table:
    step, hour, node = _steps_and_hours(hours, len(found["nodes"]))
    volts, bases = np.abs(voltages), np.array(found["base_volts"], dtype=np.float64)
    return pa.table(
        {
            "step": step,
            "node": repeating(found["nodes"], node),
            "volts": volts.ravel(),
            "angle_deg": np.angle(voltages, deg=True).ravel(),
            "hour": hour,
            "pu": numbers((volts / bases).ravel()),
        }
    )


def _state_table(found: dict[str, Any], hours: NDArray[np.float64], values: NDArray[np.float64]) -> pa.Table:
    elements = [f"regcontrol.{name}" for name in found["regulators"]] + found["batteries"]
    step, hour, element = _steps_and_hours(hours, len(elements))
    quantity = repeating(["tap", "stored_kwh"], element >= len(found["regulators"]))
    return pa.table(
        {"step": step, "hour": hour, "element": repeating(elements, element), "quantity": quantity, "value": values.ravel()}
    )


def series(
    feeder: Feeder | PathLike,
    *,
    nodes: Sequence[str] = (),
    mode: Literal["daily", "yearly", "duty"] | None = None,
    steps: int | None = None,
    step_seconds: float | None = None,
    tolerance: float | None = None,
    skip_unsupported: bool = False,
    **options: Unpack[WorkOptions],
) -> Series:
    """Runs a script's last time series, for these buses or `nodes`, or for all. The other keywords override the script.

    The result is held in memory. For a year of a large feeder, name the nodes, or use the command, which streams.

    >>> import phaseless
    >>> day = phaseless.series("example:solar-day", nodes=["farm"])
    >>> day.nodes, day.voltages.shape
    (['farm.1', 'farm.2', 'farm.3'], (24, 3))
    """
    script = feeder if isinstance(feeder, Feeder) else unread_feeder(feeder, skip_unsupported)
    keywords = {"nodes": names(nodes), "mode": mode, "steps": steps, "step_seconds": step_seconds, "tolerance": tolerance}
    with working("solving", checked(options, WorkOptions)) as work:
        report, voltages, states = _native.series(work, script._native, keywords)

    found = json.loads(report)
    warn(diagnostics_of(found["warnings"]))

    states = states.reshape(-1, 1 + len(found["regulators"]) + len(found["batteries"]))
    hours, voltages = states[:, 0].copy(), voltages.reshape(len(states), -1)
    controls = Table(_state_table(found, hours, states[:, 1:]))
    return Series(_voltage_table(found, hours, voltages), found["nodes"], hours, voltages, controls, Report(found["html"]))
