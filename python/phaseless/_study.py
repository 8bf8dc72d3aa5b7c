"""Simulated meters, and studies on them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from . import _native
from ._arrow import from_batch, from_records, numbers, tap_log
from ._errors import InputError
from ._feeder import FeederLike, solved
from ._options import SimulationOptions, WorkOptions, checked
from ._progress import working
from ._results import Report, Table


@dataclass(frozen=True, repr=False, eq=False)
class Simulation:
    """Meters on every load and at the head of a feeder."""

    readings: Table
    clean: Table
    """The same without noise."""
    truth: Table
    """`time`, `meter`, `angle_deg` and `shift_deg`."""
    taps: Table
    """Empty unless the controls moved."""
    faults: Table
    """Each element or meter whose phase, tap, switch or transformer is not as recorded."""
    head: str | None
    """None with `no_head`."""
    map: Table
    """`meter` and `at`, for the houses of `services`; else empty."""

    def __repr__(self) -> str:
        return f"Simulation, with its readings in a {self.readings!r}"

    def _repr_html_(self) -> str:
        return self.readings._repr_html_()


@dataclass(frozen=True, repr=False, eq=False)
class Study(Table):
    """The errors of each method, on all phases (`phase` is null) and on each, for each value that is swept."""

    report: Report

    def _repr_html_(self) -> str:
        return self.report._repr_html_()


def _settings(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """As the library spells them."""
    return {name.replace("_", "-"): value for name, value in keywords.items() if name not in WorkOptions.__annotations__}


def _json(settings: Mapping[str, Any]) -> str:
    try:
        return json.dumps(
            settings, allow_nan=False, default=lambda value: np.asarray(value, dtype=getattr(value, "dtype", float)).tolist()
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"the keywords of a simulation are finite numbers: {error}") from error


def simulate(feeder: FeederLike, **options: Unpack[SimulationOptions]) -> Simulation:
    """Simulates readings, and gives their true angles.

    >>> import phaseless
    >>> meters = phaseless.simulate("example:three-bus", days=1, step_minutes=60)
    >>> len(meters.readings), meters.head
    (216, 'head')
    """
    settings = _json(_settings(checked(options, SimulationOptions)))
    with working("simulating", options) as work:
        noisy, clean, true_angles, report = _native.simulate(work, solved(feeder)._native, settings)

    found, exact = json.loads(report), from_batch(clean)
    truth = exact.select(["time", "meter"])
    truth = truth.append_column("angle_deg", numbers(true_angles[0::2])).append_column("shift_deg", numbers(true_angles[1::2]))
    faults = from_records([{"kind": kind, "element": element} for kind, element in found["faults"]], kind=str, element=str)
    tables = from_batch(noisy), exact, truth, tap_log(exact, found["taps"]), faults
    readings, without_noise, angles, taps, wrong = map(Table, tables)
    places = from_records([{"meter": meter, "at": at} for meter, at in found["map"]], meter=str, at=str)
    return Simulation(readings, without_noise, angles, taps, wrong, found["head"], Table(places))


def study(
    feeder: FeederLike = "example:north-american",
    *,
    sweep: Mapping[str, Sequence[float]] | None = None,
    repeats: int = 1,
    **options: Unpack[SimulationOptions],
) -> Study:
    """Simulates meters, retrieves their angles by every method, and holds them against the truth.

    `sweep` gives the values of each parameter to try. An empty list stands for its usual values.

    >>> import phaseless
    >>> scores = phaseless.study("example:three-bus", days=2, sweep={"voltage_noise": [0.001, 0.003]}).to_pandas()
    >>> sorted(set(scores.value.dropna()))
    [0.001, 0.003]
    """
    simulation = _settings(checked(options, SimulationOptions))
    settings = _json({"repeats": repeats, "simulation": simulation, "sweep": _settings(sweep or {})})
    with working("studying", options) as work:
        found, html = _native.study(work, solved(feeder)._native, settings)

    errors = dict.fromkeys(("rms_deg", "shift_rms_deg", "shift_spread_deg", "true_shift_deg", "within_two_sigma"), float)
    setting = {"parameter": str, "value": float, "method": str, "phase": int}
    return Study(
        from_records(json.loads(found)["scores"], **setting, **errors, repeats=int, warned=int, failure=str), Report(html)
    )
