"""From whatever the user has given as readings, a map or a tap log, to what the compiled module takes."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from . import _native
from ._arrow import as_arrow, to_batch, zone_of
from ._errors import Error, InputError
from ._files import download, downloaded_folder, is_folder, is_url
from ._options import ReadingsLike, ReadOptions, checked
from ._progress import working
from ._results import audit_of

if TYPE_CHECKING:
    from ._native import _Given


def _given(name: str, source: object) -> "tuple[_Given, str | None]":
    """Also gives the time zone of a table."""
    if isinstance(source, str | os.PathLike):
        path = os.fspath(source)
        return ((path, download(path)) if is_url(path) else [path]), None

    if isinstance(source, list | tuple) and name == "readings":
        paths = [os.fspath(path) for path in source]
        if any(map(is_url, paths)):
            raise InputError("readings at several URLs must be one folder; give the folder's URL")
        return paths, None

    table = as_arrow(name, source)
    return (name, to_batch(table)), zone_of(table)


@dataclass(frozen=True)
class Loaded:
    readings: _native.Readings
    keywords: dict[str, Any]
    work: _native.Work
    zone: str | None
    """In which results give their times."""


@contextmanager
def loaded(title: str, readings: ReadingsLike, feeder: _native.Solution | None, keywords: dict[str, Any]) -> Iterator[Loaded]:
    """Reads the readings for a long call. If that fails, it warns of what is wrong in them, which is often the cause."""
    tables = {name: _given(name, keywords[name])[0] for name in ("map", "taps") if keywords.get(name) is not None}
    keywords = {**keywords, **tables}
    if isinstance(keywords.get("columns"), Mapping):
        keywords["columns"] = dict(keywords["columns"])

    with working(title, keywords) as work:
        with ExitStack() as copies:
            if isinstance(readings, str) and is_url(readings) and is_folder(readings):
                readings = copies.enter_context(downloaded_folder(readings))
            given, zone = _given("readings", readings)
            read = _native.Readings(work, given, feeder, keywords)
            del given
        try:
            yield Loaded(read, keywords, work, zone or keywords.get("timezone"))
        except Error:
            audit_of(json.loads(read.inspect(work, feeder))["audit"])
            raise


def load_at(at: ReadingsLike | None, feeder: _native.Solution | None, options: ReadOptions) -> _native.Readings | None:
    """The readings at whose mean a matrix is taken."""
    keywords = checked(options, ReadOptions)
    if at is None:
        return None
    with loaded("reading", at, feeder, keywords) as source:
        return source.readings
