"""The output folder. A result counts as done while its stamp matches the job and every file that it read."""

import json
import posixpath
import uuid
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from .._files import open_url

STAMP_VERSION = 1


class Store:
    def __init__(self, url: str) -> None:
        self.filesystem, self.root = open_url(url)

    def _result(self, name: str) -> str:
        return f"{self.root}/results/feeder={name}/part-0.parquet"

    def _stamp(self, name: str) -> str:
        return f"{self.root}/stamps/{name}.json"

    def _put(self, path: str, content: bytes | pa.Table) -> None:
        """The file appears whole or not at all, even if its worker dies."""
        unfinished = f"{self.root}/unfinished/{uuid.uuid4().hex}"
        self.filesystem.makedirs(posixpath.dirname(unfinished), exist_ok=True)
        with self.filesystem.open(unfinished, "wb") as file:
            if isinstance(content, bytes):
                file.write(content)
            else:
                pq.write_table(content, file)

        self.filesystem.makedirs(posixpath.dirname(path), exist_ok=True)
        self.filesystem.mv(unfinished, path)

    def _remove(self, path: str) -> None:
        with suppress(FileNotFoundError):
            self.filesystem.rm(path, recursive=True)

    def stamp(self, name: str) -> dict[str, Any] | None:
        """Only a cache: one that cannot be read means that the work is done again."""
        try:
            stamp: dict[str, Any] = json.loads(self.filesystem.cat_file(self._stamp(name)))
            is_whole = stamp["version"] == STAMP_VERSION and stamp["bytes"] == self.filesystem.size(self._result(name))
        except (OSError, ValueError, KeyError, TypeError):
            return None
        return stamp if is_whole else None

    def put_result(self, name: str, table: pa.Table, stamp: dict[str, Any]) -> None:
        self._put(self._result(name), table)
        whole = {"version": STAMP_VERSION, "bytes": self.filesystem.size(self._result(name)), **stamp}
        self._put(self._stamp(name), json.dumps(whole).encode())

    def remove_result(self, name: str) -> None:
        self._remove(self._stamp(name))
        self._remove(posixpath.dirname(self._result(name)))

    def names(self) -> list[str]:
        """Of all feeders that have a result."""
        self.filesystem.invalidate_cache()
        files = self.filesystem.find(f"{self.root}/results")
        return sorted({posixpath.basename(posixpath.dirname(file)).removeprefix("feeder=") for file in files})

    def start(self) -> None:
        """Fails early if nothing can be written."""
        self._put(f"{self.root}/unfinished/trial", b"")
        self._remove(f"{self.root}/summary.parquet")

    def finish(self, summary: pa.Table) -> None:
        self._put(f"{self.root}/summary.parquet", summary)
        self._remove(f"{self.root}/unfinished")
