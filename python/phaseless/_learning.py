"""The network as its meters show it."""

import json
import os
from collections.abc import Sequence
from typing import Any, Unpack

from . import _native
from ._arrow import from_records
from ._files import download, is_url, write_whole
from ._jacobian import Matrix, MatrixKind, matrix_of
from ._options import MeterOptions, PathLike, ReadingsLike, ReadOptions, checked, names, refuse_idle
from ._results import Audit, Report, Table, audit_of
from ._sources import load_at, loaded


class Learned:
    """A network from `learn`. Give it to `retrieve` as `learned=`, for later readings of the same meters."""

    audit: Audit
    connections: Table
    """Which meters share a phase, and which a transformer or a lateral."""

    def __init__(self, _network: _native.Learned, _is_new: bool = False) -> None:
        """Use `learn` or `open`."""
        reports = json.loads(_network.reports())
        self._native, self.audit = _network, audit_of(reports["audit"], is_new=_is_new)
        groups = {"group": int, "group_confidence": float, "place": int, "recorded": str, "found": str}
        self.connections = Table(from_records(reports["connections"], meter=str, phase=str, phase_confidence=float, **groups))

    @staticmethod
    def open(path: PathLike) -> "Learned":
        """Reads what `save` or `phaseless learn` has written."""
        text = os.fspath(path)
        return _from_json(_native.decode(download(text))) if is_url(text) else Learned(_native.Learned.open(text))

    def save(self, path: PathLike) -> None:
        """Writes it as JSON, which later releases open too."""
        write_whole(path, self._native.to_json())

    def matrix(
        self,
        kind: MatrixKind,
        *,
        at: ReadingsLike | None = None,
        without: Sequence[str] = (),
        **options: Unpack[ReadOptions],
    ) -> Matrix:
        """A Jacobian block or an inverse sensitivity between the meters, `at` the mean of some readings or of its own."""
        return matrix_of(kind, self._native.matrix(kind, load_at(at, None, options), names(without)))

    @property
    def report(self) -> Report:
        return Report(self._native.html())

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_json, (self._native.to_json(),), {"audit": self.audit}

    def __repr__(self) -> str:
        return f"Learned network, with the connections of its meters in a {self.connections!r}"

    def _repr_html_(self) -> str:
        return self.report._repr_html_()


def _from_json(text: str) -> Learned:
    return Learned(_native.Learned.from_json(text))


def learn(readings: ReadingsLike, **options: Unpack[MeterOptions]) -> Learned:
    """Learns the network from the readings alone.

    >>> import phaseless
    >>> meters = phaseless.simulate("example:three-bus", days=7)
    >>> network = phaseless.learn(meters.readings, head=meters.head)
    >>> len(set(network.connections["phase"]))
    3
    """
    refuse_idle(options, feeder=False)
    with loaded("learning", readings, None, checked(options, MeterOptions)) as source:
        network = source.readings.learn(source.work, source.keywords)
    return Learned(network, _is_new=True)
