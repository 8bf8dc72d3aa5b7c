"""Retrieving angles."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Unpack

from . import _native
from ._arrow import findings_table, from_batch, from_records
from ._errors import InputError
from ._feeder import FeederLike, solved
from ._learning import Learned
from ._options import MeterOptions, PathLike, ReadingsLike, checked, names, refuse_idle
from ._results import Audit, Report, Table, audit_of
from ._sources import loaded

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Angles(Table):
    """`time`, `meter`, `volts`, `angle_deg`, `shift_deg`, `sigma_deg`, `amps` and `current_angle_deg`.

    The linear method adds `step_deg`. Read the findings of `audit` before you trust the angles.
    """

    audit: Audit
    residuals: Table
    """How well each meter agrees with the rest."""
    taps: Table
    """Those that moved with no log, and were estimated."""
    findings: Table
    """What is wrong with the meters or the records, as `calibrate` lists it."""
    _page: _native.Angles | Report

    @property
    def report(self) -> Report:
        return self._page if isinstance(self._page, Report) else Report(self._page.html())

    def plot(self, meters: Sequence[str] = (), axes: "Axes | None" = None) -> "Axes":
        """Draws each meter's shift with a band of two sigma; by default three along the feeder. Needs Matplotlib."""
        from ._plots import plot_shifts

        return plot_shifts(self, names(meters), axes)

    def __reduce__(self) -> tuple[Any, ...]:
        return Angles, (self._table, self.audit, self.residuals, self.taps, self.findings, self.report)


def network_of(
    feeder: FeederLike | None, learned: Learned | PathLike | None, trust_feeder: bool, options: MeterOptions, task: str
) -> tuple[_native.Solution | None, _native.Learned | None]:
    """What is known of the network: one of the two, or neither."""
    if feeder is not None and learned is not None:
        raise InputError("give `feeder` or `learned`, and not both")
    if feeder is None and trust_feeder:
        raise InputError("`trust_feeder` needs `feeder`")
    refuse_idle(options, feeder=feeder is not None, learned=learned is not None, task=task)

    network = None if learned is None else (learned if isinstance(learned, Learned) else Learned.open(learned))._native
    return None if feeder is None else solved(feeder)._native, network


def retrieve(
    readings: ReadingsLike,
    *,
    feeder: FeederLike | None = None,
    learned: Learned | PathLike | None = None,
    method: Literal["nonlinear", "linear"] = "nonlinear",
    rows: Literal["p", "q", "both", "weighted"] | None = None,
    all_nodes: bool = False,
    nodes: str | Sequence[str] = (),
    trust_feeder: bool = False,
    **options: Unpack[MeterOptions],
) -> Angles:
    """Retrieves the angles with a `feeder`, with a `learned` network, or else from the readings and their `head` alone.

    A feeder that does not fit is calibrated first, unless you `trust_feeder`. `all_nodes` adds the nodes that have no
    meter, with `pu` and `sigma_volts`, and `nodes` keeps a few of them. `method="linear"` is the paper's linear program,
    on the equations that `rows` names.

    >>> import phaseless
    >>> meters = phaseless.simulate("example:three-bus", days=7)
    >>> angles = phaseless.retrieve(meters.readings, head=meters.head)
    >>> len(angles), bool(angles["sigma_deg"].mean() < 0.1)
    (6048, True)
    """
    keywords = checked(options, MeterOptions)
    conflicts = {
        "`all_nodes` needs `feeder`": feeder is None and all_nodes,
        "`nodes` needs `all_nodes`": bool(nodes) and not all_nodes,
        '`rows` needs `method="linear"`': rows is not None and method != "linear",
        '`method="linear"` gives no `all_nodes`': all_nodes and method == "linear",
    }
    for message, applies in conflicts.items():
        if applies:
            raise InputError(message)

    solution, network = network_of(feeder, learned, trust_feeder, options, method)
    keywords |= {"method": method, "rows": rows, "all_nodes": all_nodes, "nodes": names(nodes), "trust_feeder": trust_feeder}
    with loaded("retrieving", readings, solution, keywords) as source:
        found = source.readings.retrieve(source.work, solution, network, source.keywords)

    table, taps = (from_batch(batch, source.zone) for batch in found.tables())
    if method != "linear":
        table = table.drop_columns("step_deg")
    reports = json.loads(found.reports())
    errors = dict.fromkeys(("voltage_residual", "voltage_left_out", "power_residual"), float)
    residuals = Table(from_records(reports["fits"], meter=str, **errors, outliers=int))
    findings = Table(findings_table(reports["findings"]))
    return Angles(table, audit_of(reports["audit"]), residuals, Table(taps), findings, found)
