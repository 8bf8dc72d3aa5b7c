"""Paths and URLs: reading them as a script on Windows would, and writing them whole or not at all."""

import os
import posixpath
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ._errors import FileError, file_error
from ._options import PathLike


def is_url(path: PathLike) -> bool:
    return "://" in os.fspath(path)


def open_url(url: str) -> tuple[Any, str]:
    """The `fsspec` file system of a path or a URL, and the path within it."""
    try:
        from fsspec.core import url_to_fs

        filesystem, path = url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise file_error(url, f"{error}; a URL needs `fsspec` and the package for its protocol") from error

    # `fsspec` hands the same object to every caller in a process, with the listings that it has seen.
    filesystem.invalidate_cache()
    return filesystem, path


class ScriptFiles:
    """Reads the files of a script. A name that does not exist as written matches in any letter case."""

    def __init__(self, filesystem: Any) -> None:
        self.filesystem = filesystem

    def _find(self, path: str) -> str | None:
        folder, name = posixpath.split(path)
        if not name or self.filesystem.exists(path):
            return path

        found = self._find(folder) if folder else None
        if found is None or not self.filesystem.isdir(found):
            return None
        entries = (entry.rstrip("/") for entry in self.filesystem.ls(found, detail=False))
        return min((entry for entry in entries if posixpath.basename(entry).lower() == name.lower()), default=None)

    def __call__(self, path: str) -> bytes | None:
        found = self._find(posixpath.normpath(path.replace("\\", "/")))
        if found is None or not self.filesystem.isfile(found):
            return None
        return bytes(self.filesystem.cat_file(found))


@contextmanager
def _naming(url: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise file_error(url, "no such file") from error
    except OSError as error:
        raise file_error(url, error) from error


def download(url: str) -> bytes:
    """A file's content."""
    filesystem, path = open_url(url)
    with _naming(url):
        return bytes(filesystem.cat_file(path))


def is_folder(url: str) -> bool:
    filesystem, path = open_url(url)
    with _naming(url):
        return bool(filesystem.isdir(path))


@contextmanager
def downloaded_folder(url: str) -> Iterator[str]:
    """A copy on the local disk, so that it has the limits of any other folder."""
    filesystem, path = open_url(url)
    with tempfile.TemporaryDirectory(prefix="phaseless") as copy:
        with _naming(url):
            for file in filesystem.find(path):
                # An object store may list a folder as an empty file, and allows any characters in a name.
                parts = [part for part in posixpath.relpath(file, path).split("/") if part not in (".", "..")]
                if parts and not file.endswith("/"):
                    local = Path(copy, *parts)
                    local.parent.mkdir(parents=True, exist_ok=True)
                    filesystem.get_file(file, str(local))
        yield copy


def write_whole(path: PathLike, text: str) -> None:
    if is_url(path):
        raise FileError(f"{path}: this writes only to a local file")

    target = Path(path).resolve()
    unfinished = target.with_name(f".phaseless{uuid.uuid4().hex}")
    try:
        unfinished.touch()
        with suppress(FileNotFoundError):
            shutil.copymode(target, unfinished)
        unfinished.write_text(text, encoding="utf-8")
        unfinished.replace(target)
    except OSError as error:
        raise file_error(os.fspath(path), error.strerror) from error
    finally:
        if unfinished.exists():
            unfinished.unlink()
