"""Feeders and their power flow."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias, Unpack

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from . import _native
from ._arrow import numbers
from ._errors import Diagnostic, InputError, collecting_warnings, diagnostics_of, warn
from ._files import ScriptFiles, is_url, open_url
from ._jacobian import Certificate, Matrix, MatrixKind, certificate_of, lemma_of, matrix_of
from ._options import PathLike, ReadingsLike, ReadOptions, names
from ._results import Table
from ._sources import load_at

EXAMPLE = "example:"


class Feeder:
    """An OpenDSS feeder or a MATPOWER case. It keeps the files that it has read, and a pickle holds them.

    >>> import phaseless
    >>> feeder = phaseless.Feeder.from_script("new circuit.tiny basekv=12.47")
    >>> feeder.name, feeder.solve().nodes
    ('tiny', ['sourcebus.1', 'sourcebus.2', 'sourcebus.3'])
    """

    def __init__(
        self,
        _path: str,
        _contents: Mapping[str, bytes | None],
        _skip_unsupported: bool,
        _origin: bool | Callable[[str], bytes | None] = False,
    ) -> None:
        """Use `open` or `from_script`."""
        self._path, self._skip_unsupported = _path, _skip_unsupported
        self._native = _native.Feeder(_path, _contents, _origin, _skip_unsupported)

    @staticmethod
    def open(path: PathLike, *, skip_unsupported: bool = False) -> "Feeder":
        """Reads a script, a MATPOWER `.m` case, or an embedded feeder such as `example:north-american`."""
        return unread_feeder(path, skip_unsupported)._read()

    @staticmethod
    def from_script(script: str, *, skip_unsupported: bool = False) -> "Feeder":
        """Reads an OpenDSS script that refers to no other file."""
        return Feeder("script.dss", {"script.dss": script.encode()}, skip_unsupported)._read()

    def _read(self) -> "Feeder":
        warn(self.warnings)
        return self

    def _followed_by(self, commands: str) -> "Feeder":
        if self._path.startswith(EXAMPLE):
            path, start = "script.dss", self._native.script()
        else:
            path, start = self._path + ".edited", f'redirect "{os.path.basename(self._path)}"'
        contents = {**self._native.contents(), path: f"{start}\n{commands}\n".encode()}
        return Feeder(path, contents, self._skip_unsupported)

    @property
    def name(self) -> str:
        """The circuit's."""
        return self._native.read()[0]

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """What the reader noticed: values that OpenDSS drops or overrides, and what was skipped."""
        return diagnostics_of(json.loads(self._native.read()[1]))

    def solve(self) -> "Solution":
        """Solves the power flow, with its controls as in OpenDSS."""
        solved = self._native.solve()
        warn(diagnostics_of(json.loads(solved.warnings())))

        nodes, cells = solved.nodes()
        titles = ("volts", "angle_deg", "base_volts", "pu")
        columns = dict(zip(titles, map(numbers, cells.reshape(-1, len(titles)).T), strict=True))
        return Solution(pa.table({"node": pa.array(nodes, pa.string()), **columns}), self, solved)

    def __reduce__(self) -> tuple[Any, ...]:
        return Feeder, (self._path, self._native.contents(), self._skip_unsupported)

    def __repr__(self) -> str:
        return f"Feeder({self._path!r})"


def unread_feeder(path: PathLike, skip_unsupported: bool = False) -> Feeder:
    text = os.fspath(path)
    if is_url(text):
        filesystem, inner = open_url(text)
        return Feeder(inner, {}, skip_unsupported, ScriptFiles(filesystem))
    return Feeder(text if text.startswith(EXAMPLE) else os.path.abspath(text), {}, skip_unsupported, True)


def _solved_again(feeder: Feeder) -> "Solution":
    with collecting_warnings():
        return feeder.solve()


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Table):
    """A solved feeder. As a table it has `node`, `volts`, `angle_deg`, `base_volts` and `pu`.

    >>> import phaseless
    >>> solution = phaseless.Feeder.open("example:three-bus").solve()
    >>> print(solution.nodes[-1], round(abs(solution.voltages[-1])))
    far.3 2367
    """

    feeder: Feeder
    _native: _native.Solution

    @cached_property
    def nodes(self) -> list[str]:
        """As `bus.k`, in OpenDSS's order."""
        return list(self._table["node"].to_pylist())

    @cached_property
    def voltages(self) -> NDArray[np.complex128]:
        """The phasor to ground at each node, in volts."""
        return np.asarray(self["volts"] * np.exp(1j * np.radians(self["angle_deg"])), dtype=np.complex128)

    @property
    def taps(self) -> dict[str, float]:
        """Each regulator's steps from neutral."""
        return dict(self._native.taps())

    def matrix(
        self,
        kind: MatrixKind = "ybus",
        *,
        at: ReadingsLike | None = None,
        without: Sequence[str] = (),
        **options: Unpack[ReadOptions],
    ) -> Matrix:
        """The admittance matrix or a Jacobian block, over all nodes.

        With readings `at`, it is between their meters, `without` some of them, and may be an inverse sensitivity.
        """
        if without and at is None:
            raise InputError("on a feeder, `without` needs `at`")
        return matrix_of(kind, self._native.matrix(kind, load_at(at, self._native, options), names(without)))

    def lemma(self) -> Table:
        """On each phase, the relative errors with which ds/dθ follows from ds/dv, magnitudes and powers."""
        return lemma_of(self._native.lemma())

    def certify(self, nodes: Sequence[str] = ()) -> Certificate:
        """Tries to prove the Jacobian invertible on these buses or nodes; by default on all PQ nodes."""
        return certificate_of(*self._native.certify(names(nodes)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _solved_again, (self.feeder,)


FeederLike: TypeAlias = Feeder | Solution | PathLike


def solved(feeder: FeederLike) -> Solution:
    if isinstance(feeder, Solution):
        return feeder
    return (feeder if isinstance(feeder, Feeder) else Feeder.open(feeder)).solve()
