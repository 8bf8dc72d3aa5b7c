"""What every result is made of: a table, an audit of the readings, and a page."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING, Any

import pyarrow as pa
from numpy.typing import NDArray

from ._errors import hint_of, warn
from ._files import write_whole
from ._options import PathLike

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

# As many as pandas shows of a long table.
SHOWN_ROWS = 10

# Keeps a frame as tall as its page, which grows as a section is unfolded or the window narrows.
_FIT_FRAME = (
    "const page = this.contentDocument.documentElement;"
    "new this.contentWindow.ResizeObserver(() => this.style.height = `${page.offsetHeight + 1}px`).observe(page)"
)


class Prose:
    """A result that is a few lines of text, at a prompt and in a notebook."""

    def _lines(self) -> list[str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        title, *rest = map(escape, self._lines())
        return f"<p>{title}</p><ul>{''.join(f'<li>{line}</li>' for line in rest)}</ul>"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _shown(cell: object) -> str:
    return "" if cell is None else f"{cell:.6g}" if isinstance(cell, float) else str(cell)


@dataclass(frozen=True, repr=False, eq=False)
class Table:
    """Columns that pandas, polars and Arrow take through the Arrow C interface. A missing value is null.

    >>> import phaseless, polars
    >>> solution = phaseless.Feeder.open("example:three-bus").solve()
    >>> polars.DataFrame(solution).shape, solution["node"][0]
    ((9, 5), 'head.1')
    """

    _table: pa.Table

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._table.__arrow_c_stream__(requested_schema)

    def __len__(self) -> int:
        return int(self._table.num_rows)

    def __getitem__(self, title: str) -> NDArray[Any]:
        """One column, with NaN for a missing number."""
        cells: NDArray[Any] = self._table[title].to_numpy()
        return cells

    @property
    def columns(self) -> list[str]:
        return list(self._table.column_names)

    def to_arrow(self) -> pa.Table:
        return self._table

    def to_pandas(self) -> "pd.DataFrame":
        frame: pd.DataFrame = self._table.to_pandas()
        return frame

    def to_polars(self) -> "pl.DataFrame":
        import polars as pl

        return pl.DataFrame(self._table)

    def _title(self) -> str:
        return f"{type(self).__name__}: {_counted(len(self), 'row')}"

    def _first_rows(self) -> list[list[str]]:
        return [[_shown(cell) for cell in row.values()] for row in self._table.slice(0, SHOWN_ROWS).to_pylist()]

    def __repr__(self) -> str:
        rows = [self.columns, *self._first_rows()]
        widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)
        return "\n".join([self._title(), *lines])

    def _repr_html_(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(line("td", cells) for cells in self._first_rows())
        return f"<p>{escape(self._title())}</p><table><thead>{line('th', self.columns)}</thead><tbody>{body}</tbody></table>"


@dataclass(frozen=True)
class Finding:
    """Something wrong with the data. `meters` is empty if it is about the whole set."""

    cause: str
    meters: tuple[str, ...]
    message: str
    hint: str | None

    def __str__(self) -> str:
        return f"{self.message} ({self.hint})" if self.hint else self.message


@dataclass(frozen=True, repr=False)
class Audit(Prose):
    """What was dropped, filled in or corrected, how the input was understood, and what is wrong with it."""

    counts: Mapping[str, int]
    notes: tuple[str, ...]
    findings: tuple[Finding, ...]

    def _lines(self) -> list[str]:
        return [
            f"Audit: {_counted(len(self.findings), 'warning')}",
            *(f"warning: {finding}" for finding in self.findings),
            *(f"note: {note}" for note in self.notes),
            *(f"{name.replace('_', ' ')}: {count:,}" for name, count in self.counts.items()),
        ]


def audit_of(fields: dict[str, Any], *, is_new: bool = True) -> Audit:
    """Warns of each finding, unless the user has heard of them before."""
    findings = tuple(Finding(own["cause"], tuple(own["meters"]), own["message"], hint_of(own)) for own in fields["findings"])
    if is_new:
        warn(findings)
    return Audit(fields["counts"], tuple(fields["notes"]), findings)


@dataclass(frozen=True)
class Report:
    """The page of the command's `--html`, with the verdict and plots. A notebook shows it."""

    html: str = field(repr=False)

    def save(self, path: PathLike) -> None:
        write_whole(path, self.html)

    def _repr_html_(self) -> str:
        # The stated height holds only where the notebook runs no script. The page then scrolls inside its frame.
        style = "width: 100%; height: 80em; border: 0"
        return f'<iframe srcdoc="{escape(self.html)}" style="{style}" onload="{escape(_FIT_FRAME)}"></iframe>'
