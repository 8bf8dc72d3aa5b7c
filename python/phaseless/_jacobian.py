"""Matrices, the lemma, and certificates."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ._arrow import from_records, repeating
from ._errors import warn
from ._results import Prose, Table, audit_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from ._native import _Triplets

MatrixKind: TypeAlias = Literal[
    "ybus", "ds-dv", "ds-dtheta", "dp-dv", "dq-dv", "dp-dtheta", "dq-dtheta", "dv-dp", "dv-dq", "dtheta-dp", "dtheta-dq"
]

COMPLEX_KINDS = ("ybus", "ds-dv", "ds-dtheta")

# The command warns from the same relative error on.
DOUBTFUL_ERROR = 0.1


@dataclass(frozen=True, repr=False, eq=False)
class Matrix:
    """A sparse matrix with the names of its nodes or meters, in SI units and radians.

    >>> import phaseless
    >>> ybus = phaseless.Feeder.open("example:three-bus").solve().matrix("ybus")
    >>> ybus.rows[:2], ybus.to_scipy().shape
    (['head.1', 'head.2'], (9, 9))
    """

    kind: str
    rows: list[str]
    columns: list[str]
    relative_error: float | None
    """From the noise of the readings, if it was learned."""
    _indices: tuple[NDArray[np.int64], NDArray[np.int64]]
    _values: NDArray[np.complex128]
    _sigmas: NDArray[np.float64] | None

    def to_scipy(self) -> "csr_array[Any]":
        """Complex for `ybus`, `ds-dv` and `ds-dtheta`, and otherwise real."""
        from scipy.sparse import csr_array

        values: NDArray[Any] = self._values if self.kind in COMPLEX_KINDS else self._values.real
        return csr_array((values, self._indices), shape=(len(self.rows), len(self.columns)))

    @property
    def entries(self) -> Table:
        """`row`, `column`, `re` and `im`, and `sigma` for an inverse sensitivity that was learned."""
        rows, columns = repeating(self.rows, self._indices[0]), repeating(self.columns, self._indices[1])
        sigmas = {} if self._sigmas is None else {"sigma": self._sigmas}
        return Table(pa.table({"row": rows, "column": columns, "re": self._values.real, "im": self._values.imag, **sigmas}))

    def __repr__(self) -> str:
        return f"Matrix {self.kind}: {len(self.rows)} by {len(self.columns)}, {len(self._values):,} entries"

    def _repr_html_(self) -> str:
        return f"<p>{self!r}</p>{self.entries._repr_html_()}"


def matrix_of(kind: str, found: "tuple[_Triplets, str]") -> Matrix:
    (labels, rows, columns, values, relative_error, sigmas), audit = found
    audit_of(json.loads(audit))
    if relative_error and relative_error > DOUBTFUL_ERROR:
        warn([f"noise makes the entries uncertain by about {100 * relative_error:.0f} % of their size"])
    return Matrix(kind, labels, list(labels), relative_error, (rows, columns), values, sigmas)


def lemma_of(report: str) -> Table:
    records = [
        {**phase, **phase.get(form, {}), "form": form}
        for phase in json.loads(report)["phases"]
        for form in ("lemma", "load_powers", "misprinted")
    ]
    errors = {"dp_dtheta": float, "dq_dtheta": float, "worst_row": float}
    return Table(from_records(records, phase=int, nodes=int, form=str, **errors, worst_node=str))


@dataclass(frozen=True, repr=False)
class Certificate(Prose):
    """What can be proved about the Jacobian without an angle. Not certified does not mean not recoverable."""

    verdict: str
    theorem1_p: bool
    """Whether dp/dθ is proved invertible."""
    theorem1_q: bool
    """Whether dq/dθ is."""
    theorem2: bool
    """Whether the whole Jacobian is."""
    smallest_singular_value: float
    details: Mapping[str, Any]
    """All that `phaseless certify --format json` gives."""

    def _lines(self) -> list[str]:
        proved = {"dp/dθ": self.theorem1_p, "dq/dθ": self.theorem1_q, "the whole Jacobian": self.theorem2}
        return [
            f"{self.verdict}.",
            *(f"{name}: {'proved' if is_proved else 'not proved'} invertible on all nodes" for name, is_proved in proved.items()),
            "What is not proved may still be invertible.",
        ]


def certificate_of(report: str, verdict: str) -> Certificate:
    details = json.loads(report)
    active, reactive = (details[theorem]["certified"] for theorem in ("theorem1_p", "theorem1_q"))
    return Certificate(verdict, active, reactive, details["theorem2"], details["smallest_singular_value"], details)
