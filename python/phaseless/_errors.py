"""Exceptions and warnings, with the place in the user's file and the keyword that settles them."""

import contextlib
import json
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

_KEYWORD_HINTS = {
    "skip_unsupported": "`skip_unsupported=True` solves the circuit without it",
    "date_order": "say which with `date_order=`",
    "decimal": "say which with `decimal=`",
    "timezone": "`timezone=` places times that have no offset",
    "power_unit": "`power_unit=` gives it for all meters",
    "voltage_unit": "`voltage_unit=` gives it for all meters",
    "map": "`inspect(readings).map` is a draft for `map=`",
    "feeder": "`retrieve` and `inspect` take `feeder=`",
    "head": "use `head=`",
    "taps": "use `taps=`; `retrieve(...).taps` are those that were estimated",
    "noise": "use `voltage_noise=` and `power_noise=`, and with a feeder `voltage_bias=` and `power_bias=`",
    "x_over_r": "use `x_over_r=`",
    "between": "use `between=[(bus, bus)]`",
    "residuals": "`retrieve(...).residuals` has them",
    "port_model": "`Solution.matrix(kind, at=readings)` gives them",
    "columns": "say what a column holds with `columns={title: meaning}`",
    "calibrate": "`calibrate` lists all findings and gives the corrected feeder",
}


def hint_of(fields: dict[str, Any]) -> str | None:
    """The library's advice on a diagnostic or a finding, and then the keyword for its remedy."""
    parts = [fields.get("help"), _KEYWORD_HINTS.get(fields.get("remedy", ""))]
    return "; ".join(filter(None, parts)) or None


@dataclass(frozen=True)
class Diagnostic:
    """One mistake, or one thing to know. `str` renders it as a compiler would."""

    severity: str
    message: str
    file: str | None
    line: int | None
    hint: str | None
    _rendered: str

    def __str__(self) -> str:
        return self._rendered


def diagnostics_of(entries: Iterable[dict[str, Any]]) -> tuple[Diagnostic, ...]:
    found = []
    for entry in entries:
        fields, rendered = entry["fields"], entry["rendered"]
        place = fields["location"] or {}
        if keyword := _KEYWORD_HINTS.get(fields.get("remedy", "")):
            rendered += f"\n  = help: {keyword}"
        file, line = place.get("file"), place.get("line")
        found.append(Diagnostic(fields["severity"], fields["message"], file, line, hint_of(fields), rendered))
    return tuple(found)


class Error(Exception):
    """There is no result. `file`, `line` and `hint` are those of the first mistake, where they are known."""

    file: str | None = None
    line: int | None = None
    hint: str | None = None


class InputError(Error, ValueError):
    """A script, a table or a keyword has mistakes. `diagnostics` holds every one that was found."""

    diagnostics: Sequence[Diagnostic] = ()


class FileError(Error, OSError):
    """A file could not be read or written."""


class NotConvergedError(Error):
    """The power flow found no solution. `node` was the furthest from settling."""

    node: str = ""


class UndeterminedError(Error):
    """The input is well formed, but does not determine a trustworthy result."""


class PhaselessWarning(UserWarning):
    """There is a result, and you should know this about it."""


def file_error(path: str, cause: object) -> FileError:
    error = FileError(f"{path}: {cause}")
    error.file = path
    return error


def from_native(kind: str, message: str, details_json: str) -> Error:
    """The compiled module calls this for every error."""
    details = json.loads(details_json)

    if kind == "input":
        found = diagnostics_of(details)
        # The name of the exception already says "error", so the first one goes on from there.
        errors_first = sorted(found, key=lambda own: own.severity != "error")
        mistakes = InputError("\n".join(map(str, errors_first)).removeprefix("error: ") or message)
        mistakes.diagnostics = found
        if first := next((own for own in found if own.severity == "error"), None):
            mistakes.file, mistakes.line, mistakes.hint = first.file, first.line, first.hint
        return mistakes

    if kind == "file":
        return file_error(details, message.removeprefix(f"{details}: "))

    if kind == "not_converged":
        unsolved = NotConvergedError(message)
        unsolved.node = details
        return unsolved

    return UndeterminedError(message) if kind == "undetermined" else Error(message)


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextlib.contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Keeps this thread's warnings in a list. `warnings.catch_warnings` would take those of all threads."""
    texts: list[str] = []
    token = _collected.set(texts)
    try:
        yield texts
    finally:
        _collected.reset(token)


def warn(found: Iterable[object]) -> None:
    """Warns of each, at the first caller outside this package."""
    texts = [str(own).removeprefix("warning: ") for own in found]
    if (collected := _collected.get()) is not None:
        collected.extend(texts)
        return

    # A warning before a failure comes from a context manager, which `contextlib` resumes.
    not_the_callers = (os.path.dirname(__file__) + os.sep, contextlib.__file__)
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(not_the_callers):
        level, frame = level + 1, frame.f_back
    for text in texts:
        warnings.warn(text, PhaselessWarning, stacklevel=level)
