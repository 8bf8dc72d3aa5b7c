"""The list of feeders, each with its own inputs. The library reads it, as it does for the command."""

import io
import json
import os
import posixpath
from dataclasses import dataclass

import pyarrow.csv

from .. import _native
from .._arrow import UNNAMED_INDEX, as_arrow
from .._errors import InputError, warn
from .._feeder import EXAMPLE
from .._files import download, is_url
from .._options import TableLike

PATHS = ("feeder", "readings", "map", "taps", "learned")
TITLES = ("name", "head", *PATHS)


@dataclass(frozen=True)
class Entry:
    name: str
    """Unique in its manifest, and fit to name a folder."""
    paths: dict[str, str]
    """By title. Each is absolute, since a worker may have another working folder."""
    head: str | None


def _as_csv(manifest: object) -> bytes:
    table = as_arrow("manifest", manifest)
    titles = [title for title in table.column_names if not title.startswith(UNNAMED_INDEX)]
    if not {"feeder", "master", "path", "file", "readings"} & {title.lower() for title in titles}:
        raise InputError("the manifest needs a `feeder` or a `readings` column")
    content = io.BytesIO()
    pyarrow.csv.write_csv(table.select(titles), content)
    return content.getvalue()


def _resolved(written: str, folder: str) -> str:
    if is_url(written) or written.startswith(EXAMPLE):
        return written
    path = written.replace("\\", "/")
    if not is_url(folder):
        return os.path.abspath(os.path.join(folder, path))
    protocol, inner = folder.split("://", 1)
    return f"{protocol}://{posixpath.normpath(posixpath.join(inner, path))}"


def read_manifest(manifest: TableLike) -> list[Entry]:
    """Paths count from the folder of a manifest file, and for a table from the working folder."""
    if isinstance(manifest, str | os.PathLike):
        source = os.fspath(manifest)
        folder, content = os.path.dirname(source), download(source)
    else:
        source, folder, content = "manifest", "", _as_csv(manifest)

    rows = json.loads(_native.manifest(source, content))
    if unused := sorted({title for row in rows for title in row["cells"]} - {"", *TITLES}):
        warn([f"columns of the manifest that are not used: {', '.join(unused)}"])

    def entry(name: str, cells: dict[str, str]) -> Entry:
        return Entry(name, {title: _resolved(cells[title], folder) for title in PATHS if title in cells}, cells.get("head"))

    return [entry(row["name"], row["cells"]) for row in rows]
