"""The list of feeders, each with its own inputs."""

import csv
import io
import os
import posixpath
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

from .._arrow import UNNAMED_INDEX, as_arrow
from .._errors import InputError, warn
from .._feeder import EXAMPLE
from .._files import download, is_url
from .._native import decode
from .._options import TableLike

PATHS = ("feeder", "readings", "map", "taps", "learned")
TITLES = ("name", "head", *PATHS)

# The command's manifests may use these.
OTHER_TITLES = {"master": "feeder", "path": "feeder", "file": "feeder"}

SEPARATORS = ",;\t|"

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Entry:
    name: str
    """Unique in its manifest, and fit to name a folder."""
    paths: dict[str, str]
    """By title. Each is absolute, since a worker may have another working folder."""
    head: str | None


def _title(cell: str) -> str:
    return OTHER_TITLES.get(cell.lower(), cell.lower())


def _is_header(cells: list[str]) -> bool:
    return bool({"feeder", "readings"} & set(map(_title, cells)))


def _mistake(source: str, line: int, message: str) -> InputError:
    error = InputError(f"{source}:{line}: {message}")
    error.file, error.line = source, line
    return error


def _split(source: str, text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not cells[0].startswith("#"):
                yield reader.line_num, cells
    except csv.Error as error:
        raise _mistake(source, reader.line_num, str(error)) from error


def _rows_of_file(path: str) -> list[Row]:
    """From the header down. A file with none has a feeder on each line."""
    text = decode(download(path))
    tables = []
    for separator in SEPARATORS:
        rows = list(_split(path, text, separator))
        tables += [rows[k:] for k, (_, cells) in enumerate(rows) if _is_header(cells)][:1]
    return max(tables, key=lambda rows: len(rows[0][1]), default=[(0, ["feeder"]), *_split(path, text, "\t")])


def _rows_of_table(manifest: object) -> list[Row]:
    table = as_arrow("manifest", manifest)
    table = table.select([title for title in table.column_names if not title.startswith(UNNAMED_INDEX)])
    if not _is_header(table.column_names):
        raise InputError("the manifest needs a `feeder` or a `readings` column")
    cells = [["" if cell is None else str(cell).strip() for cell in row.values()] for row in table.to_pylist()]
    return list(enumerate([table.column_names, *cells]))


def _resolved(written: str, folder: str) -> str:
    if is_url(written) or written.startswith(EXAMPLE):
        return written
    path = written.replace("\\", "/")
    if not is_url(folder):
        return os.path.abspath(os.path.join(folder, path))
    protocol, inner = folder.split("://", 1)
    return f"{protocol}://{posixpath.normpath(posixpath.join(inner, path))}"


def _entry(cells: dict[str, str], folder: str) -> Entry:
    stem = posixpath.splitext((cells.get("feeder") or cells["readings"]).replace("\\", "/"))[0]
    name = re.sub(r"[^\w.-]", "-", unicodedata.normalize("NFC", cells.get("name", stem)).lstrip("./"))
    return Entry(name, {title: _resolved(cells[title], folder) for title in PATHS if title in cells}, cells.get("head"))


def read_manifest(manifest: TableLike) -> list[Entry]:
    """Paths count from the folder of a manifest file, and for a table from the working folder."""
    if isinstance(manifest, str | os.PathLike):
        source = os.fspath(manifest)
        folder, rows = os.path.dirname(source), _rows_of_file(source)
    else:
        source, folder, rows = "manifest", "", _rows_of_table(manifest)

    titles = list(map(_title, rows[0][1]))
    if twice := next((title for title in TITLES if titles.count(title) > 1), None):
        raise _mistake(source, rows[0][0], f"two columns give the `{twice}`")
    if unused := [title for title in titles if title and title not in TITLES]:
        warn([f"columns of the manifest that are not used: {', '.join(unused)}"])

    entries: dict[str, Entry] = {}
    for line, row in rows[1:]:
        cells = {title: cell for title, cell in zip(titles, row, strict=False) if cell}
        if any(row[len(titles) :]):
            raise _mistake(source, line, "this row has more cells than the header")
        if not cells.keys() & {"feeder", "readings"}:
            raise _mistake(source, line, "this row has no feeder and no readings")

        entry = _entry(cells, folder)
        if not entry.name or entries.setdefault(entry.name.lower(), entry) is not entry:
            raise _mistake(
                source, line, f"the name `{entry.name}` is empty or taken; give each feeder its own in a `name` column"
            )

    if not entries:
        raise InputError(f"{source} lists no feeder")
    return list(entries.values())
