"""Correcting a feeder from its readings."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Unpack

from ._arrow import findings_table
from ._feeder import Feeder, FeederLike, solved
from ._options import MeterOptions, ReadingsLike, checked, refuse_idle
from ._readings import meter_map
from ._results import Audit, Report, Table, audit_of
from ._sources import loaded


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Table):
    """The findings, the most harmful first: `kind`, `element`, `recorded`, `found`, `confidence`, `from`, `until`."""

    feeder: Feeder
    """The corrected one. Use it together with `map`."""
    map: Table
    """The customers that moved, and each meter's multipliers and noise."""
    edits: str
    """The OpenDSS commands that correct the recorded feeder, to run after its script."""
    summary: Mapping[str, float | None]
    """How much has changed, and the voltage error before and after."""
    audit: Audit
    report: Report


def calibrate(readings: ReadingsLike, *, feeder: FeederLike, **options: Unpack[MeterOptions]) -> Calibration:
    """Corrects a feeder's phases, impedances and fixed taps, and the meters' own errors.

    >>> import phaseless
    >>> meters = phaseless.simulate("example:three-bus", days=2)
    >>> len(phaseless.calibrate(meters.readings, feeder="example:three-bus"))  # nothing is wrong here
    0
    """
    refuse_idle(options, feeder=True)
    solution = solved(feeder)
    with loaded("calibrating", readings, solution._native, checked(options, MeterOptions)) as source:
        found = json.loads(source.readings.calibrate(source.work, solution._native, source.keywords))

    # The warnings advise this very function where `retrieve` gives them.
    for finding in found["audit"]["findings"]:
        if finding.get("remedy") == "calibrate":
            del finding["remedy"]

    return Calibration(
        findings_table(found["findings"]),
        solution.feeder._followed_by(found["edits"] + "\nsolve"),
        meter_map(found["meters"], found["left_out"]),
        found["edits"],
        found["summary"],
        audit_of(found["audit"]),
        Report(found["html"]),
    )
