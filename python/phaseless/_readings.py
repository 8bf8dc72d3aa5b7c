"""Reading meter exports, and saying what is understood of them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

from ._arrow import from_batch, from_records
from ._feeder import FeederLike, solved
from ._options import ReadingsLike, ReadOptions, checked
from ._results import Audit, Table, audit_of
from ._sources import loaded


@dataclass(frozen=True, repr=False, eq=False)
class Readings(Table):
    """`time`, `meter`, `volts`, `kw` and `kvar`, with consumption positive."""

    audit: Audit


def read(readings: ReadingsLike, *, feeder: FeederLike | None = None, **options: Unpack[ReadOptions]) -> Readings:
    """Turns any export that the command reads into one plain table. OpenDSS monitors need their `feeder`.

    >>> import pandas, phaseless
    >>> export = pandas.DataFrame({"Time": ["2026-03-02 12:00"], "Meter": ["m1"], "Voltage (kV)": [0.25], "Power (W)": [1500]})
    >>> phaseless.read(export)
    Readings: 1 row
                   time  meter  volts   kw  kvar
    2026-03-02 12:00:00     m1    250  1.5
    """
    solution = None if feeder is None else solved(feeder)._native
    with loaded("reading", readings, solution, checked(options, ReadOptions)) as source:
        batch, audit = source.readings.table()
    return Readings(from_batch(batch, source.zone), audit_of(json.loads(audit)))


@dataclass(frozen=True, repr=False, eq=False)
class Inspection(Table):
    """A row for each meter: where it is, its usual readings, and what is suspected of it."""

    steps: int
    step_seconds: float | None
    gaps: int
    meanings: Table
    """How each column was understood."""
    map: Table
    """A draft to edit, and give as `map=`."""
    audit: Audit


def meter_map(meters: Sequence[dict[str, Any]], left_out: Sequence[str] = ()) -> Table:
    # A factor that is filled in counts as stated, and is never overruled.
    records = [{**own, "note": " ".join(own["suspected"])} for own in meters]
    for record in records:
        record.update({name: None for name in ("sign", "multiplier", "voltage_multiplier") if record[name] == 1})
    records += [{"meter": meter, "at": "none"} for meter in left_out]
    factors = dict.fromkeys(("sign", "multiplier", "voltage_multiplier", "voltage_noise", "power_noise"), float)
    last = dict.fromkeys(("model_sigma_deg", "kvar_sign"), float)
    return Table(from_records(records, meter=str, at=str, unit=str, **factors, note=str, **last))


def inspect(readings: ReadingsLike, *, feeder: FeederLike | None = None, **options: Unpack[ReadOptions]) -> Inspection:
    """Says what is understood of the readings, and with a `feeder`, where each meter is on it.

    >>> import phaseless
    >>> found = phaseless.inspect(phaseless.simulate("example:three-bus", days=1).readings)
    >>> len(found), found.steps, found.step_seconds
    (9, 96, 900.0)
    """
    solution = None if feeder is None else solved(feeder)._native
    with loaded("inspecting", readings, solution, checked(options, ReadOptions)) as source:
        found = json.loads(source.readings.inspect(source.work, solution))

    records = [{**own, "suspected": " ".join(own["suspected"])} for own in found["meters"]]
    usual = dict.fromkeys(("volts", "kw", "kvar", "usable"), float)
    meters = from_records(records, meter=str, at=str, voltages=int, **usual, unit=str, suspected=str)
    meanings = Table(from_records(found["columns"], column=str, used=bool, meaning=str))
    pace = found["steps"], found["step_seconds"], found["gaps"]
    return Inspection(meters, *pace, meanings, meter_map(found["meters"]), audit_of(found["audit"]))
