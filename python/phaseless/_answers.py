"""What people want angles for: flows, ties and hosting capacity."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

import pyarrow as pa

from . import _native
from ._arrow import findings_table, from_batch
from ._feeder import FeederLike, solved
from ._learning import Learned
from ._options import MeterOptions, PathLike, ReadingsLike, checked, names, refuse_idle
from ._results import Audit, Report, Table, audit_of
from ._retrieval import network_of
from ._sources import loaded

if TYPE_CHECKING:
    from ._native import _Answered


@dataclass(frozen=True, repr=False, eq=False)
class Answer(Table):
    """The command's table: a row for each branch, tie or customer, or with `steps` for each conductor at each time."""

    summary: Table
    """The figures of the whole feeder: `figure`, `value`, `sigma`, `unit`, `place` and `time`."""
    verdict: tuple[str, ...]
    """The answer in sentences."""
    audit: Audit
    findings: Table
    """What is wrong with the meters or the records, as `calibrate` lists it."""
    report: Report


def _asked(
    title: str,
    readings: ReadingsLike,
    solution: _native.Solution | None,
    keywords: dict[str, Any],
    ask: "Callable[[_native.Readings, _native.Work, dict[str, Any]], _Answered]",
) -> Answer:
    with loaded(title, readings, solution, keywords) as source:
        parts, summary, reports, verdict, html = ask(source.readings, source.work, source.keywords | {"zone": source.zone})

    table, said = pa.concat_tables(from_batch(part, source.zone) for part in parts), json.loads(reports)
    findings = Table(findings_table(said["findings"]))
    return Answer(table, Table(from_batch(summary, source.zone)), tuple(verdict), audit_of(said["audit"]), findings, Report(html))


def _on_feeder(feeder: FeederLike, options: MeterOptions) -> _native.Solution:
    refuse_idle(options, feeder=True)
    return solved(feeder)._native


def flows(
    readings: ReadingsLike,
    *,
    feeder: FeederLike,
    steps: bool = False,
    element: str | Sequence[str] = (),
    nodes: str | Sequence[str] = (),
    trust_feeder: bool = False,
    **options: Unpack[MeterOptions],
) -> Answer:
    """The current, loading and losses of every line and transformer, the most loaded first.

    `steps` gives every conductor at every time, and `element` and `nodes` choose a few.

    >>> import phaseless
    >>> meters = phaseless.simulate("example:three-bus", days=1)
    >>> phaseless.flows(meters.readings, feeder="example:three-bus").columns[:2]
    ['element', 'loading_percent']
    """
    wanted = {"steps": steps, "element": names(element), "nodes": names(nodes), "trust_feeder": trust_feeder}
    keywords, solution = checked(options, MeterOptions) | wanted, _on_feeder(feeder, options)
    return _asked("flows", readings, solution, keywords, lambda read, work, given: _native.flows(read, work, solution, given))


def ties(
    readings: ReadingsLike,
    *,
    feeder: FeederLike,
    steps: bool = False,
    between: Sequence[Sequence[str]] = (),
    trust_feeder: bool = False,
    **options: Unpack[MeterOptions],
) -> Answer:
    """What closing each open switch would do, and when that is safest.

    `between` has pairs of buses to try a tie between instead, and `steps` gives every conductor at every time.
    """
    wanted = {"steps": steps, "between": [names(pair) for pair in between], "trust_feeder": trust_feeder}
    keywords, solution = checked(options, MeterOptions) | wanted, _on_feeder(feeder, options)
    return _asked("ties", readings, solution, keywords, lambda read, work, given: _native.ties(read, work, solution, given))


def hosting(
    readings: ReadingsLike,
    *,
    max_volts: float | None = None,
    feeder: FeederLike | None = None,
    learned: Learned | PathLike | None = None,
    hours: Sequence[float] | None = None,
    add: tuple[str, float] | None = None,
    trust_feeder: bool = False,
    **options: Unpack[MeterOptions],
) -> Answer:
    """How much more each customer alone could export before a meter passes `max_volts`, or a branch its rating.

    `hours` are the first and the last of the day that count, by default `(9, 15)`. `add=(meter, kw)` shows instead what
    one proposed connection does to every voltage: 7 for a charger, -5 for panels.
    """
    wanted = {"max_volts": max_volts, "hours": hours, "add": add and tuple(add), "trust_feeder": trust_feeder}
    keywords = checked(options, MeterOptions) | wanted
    solution, network = network_of(feeder, learned, trust_feeder, options, "hosting")
    return _asked(
        "hosting", readings, solution, keywords, lambda read, work, given: _native.hosting(read, work, solution, network, given)
    )
