"""What a worker does for one feeder."""

import hashlib
import json
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from .._answers import flows, hosting, ties
from .._calibration import calibrate
from .._errors import Error, InputError, collecting_warnings
from .._feeder import EXAMPLE, Feeder, solved, unread_feeder
from .._files import ScriptFiles, open_url
from .._results import Table
from .._retrieval import retrieve
from .._series import series
from .._study import study
from ._manifest import Entry
from ._store import Store

BLOCK_BYTES = 1 << 20


def _solve(feeder: Feeder, threads: int, progress: bool) -> Table:
    return solved(feeder)


class Command(NamedTuple):
    function: Callable[..., Table]
    needed: tuple[str, ...]
    """The columns of the manifest that it cannot do without."""
    optional: tuple[str, ...] = ()


COMMANDS: Mapping[str, Command] = {
    "retrieve": Command(retrieve, ("readings",), ("feeder", "head", "map", "taps", "learned")),
    "calibrate": Command(calibrate, ("readings", "feeder"), ("head", "map", "taps")),
    "flows": Command(flows, ("readings", "feeder"), ("head", "map", "taps")),
    "ties": Command(ties, ("readings", "feeder"), ("head", "map", "taps")),
    "hosting": Command(hosting, ("readings",), ("feeder", "head", "map", "taps", "learned")),
    "solve": Command(_solve, ("feeder",)),
    "series": Command(series, ("feeder",)),
    "study": Command(study, ("feeder",)),
}


@dataclass(frozen=True)
class Job:
    """What is the same for every feeder."""

    command: str
    options: Mapping[str, Any]
    output: str
    threads: int


def _digest(content: bytes | None) -> str | None:
    return None if content is None else hashlib.sha256(content).hexdigest()


@cache
def _build() -> str:
    """A digest of this package's own code, which changes more often than its version."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*")):
        if path.suffix in (".py", ".so", ".pyd"):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _digest_of_files(url: str) -> str:
    """Of a file, or of the names and the contents in a folder."""
    (filesystem, path), digest = open_url(url), hashlib.sha256()
    for name in sorted(filesystem.find(path)) if filesystem.isdir(path) else filter(filesystem.exists, [path]):
        digest.update(f"\0{name.removeprefix(path)}\0".encode())
        with filesystem.open(name, "rb") as file:
            while block := file.read(BLOCK_BYTES):
                digest.update(block)
    return digest.hexdigest()


def _keywords(entry: Entry, job: Job) -> dict[str, Any]:
    """A cell of the manifest overrides the job's keyword of the same name."""
    own = {**entry.paths, "head": entry.head}
    command = COMMANDS[job.command]
    keywords = {**job.options, **{title: own[title] for title in command.needed + command.optional if own.get(title)}}
    if keywords.get("learned") and entry.head:
        # One manifest may serve for learning too, and the network knows its head.
        del keywords["head"]
    for needed in command.needed:
        if needed not in keywords:
            raise InputError(f"`{job.command}` needs a `{needed}` in this row of the manifest")
    return keywords


def _description(command: str, keywords: Mapping[str, Any]) -> str:
    """All that the result depends on, but for the files of the script, which only reading it shows."""
    paths = (keywords.get(title) for title in ("readings", "map", "taps", "learned"))
    digests = [_digest_of_files(path) for path in paths if path]
    return json.dumps([_build(), command, keywords, digests], sort_keys=True)


def _has_same_scripts(feeder: str | None, digests: Mapping[str, str | None]) -> bool:
    if feeder is None or feeder.startswith(EXAMPLE):
        return True
    read = ScriptFiles(open_url(feeder)[0])
    return all(_digest(read(path)) == digest for path, digest in digests.items())


def _compute(job: Job, keywords: dict[str, Any]) -> tuple[Table, dict[str, str | None]]:
    """Gives the result, and the digest of each file that the script has read."""
    skip_unsupported, feeder = keywords.pop("skip_unsupported", False), None
    if "feeder" in keywords:
        feeder = keywords["feeder"] = unread_feeder(keywords["feeder"], skip_unsupported)
        if job.command != "series":
            feeder._read()

    table = COMMANDS[job.command].function(**keywords, threads=job.threads, progress=False)
    contents = feeder._native.contents() if feeder else {}
    return table, {path: _digest(content) for path, content in contents.items()}


def _bring_up_to_date(entry: Entry, job: Job, store: Store, warnings: list[str]) -> dict[str, Any]:
    keywords = _keywords(entry, job)
    description, stamp = _description(job.command, keywords), store.stamp(entry.name)
    if stamp and stamp["job"] == description and _has_same_scripts(keywords.get("feeder"), stamp["scripts"]):
        warnings += stamp["warnings"]
        return {"status": "skipped", "rows": stamp["rows"]}

    store.remove_result(entry.name)
    table, scripts = _compute(job, keywords)
    store.put_result(
        entry.name, table.to_arrow(), {"job": description, "scripts": scripts, "rows": len(table), "warnings": warnings}
    )
    return {"status": "done", "rows": len(table)}


def failure(entry: Entry, error: BaseException) -> dict[str, Any]:
    """Its row of the summary."""
    message = str(error) if isinstance(error, Error) else f"{type(error).__name__}: {error}"
    return {"feeder": entry.name, "status": "failed", "error": message}


def run_one(entry: Entry, job: Job) -> dict[str, Any]:
    """Gives its row of the summary. Doing it twice does no harm, as happens when a worker dies."""
    start, store = time.monotonic(), Store(job.output)
    with collecting_warnings() as warnings:
        try:
            row = {"feeder": entry.name, **_bring_up_to_date(entry, job, store, warnings)}
        except Exception as error:  # noqa: BLE001 - a file system may raise anything, and one feeder must stop no other
            # An old result must not outlive a failure of its inputs.
            store.remove_result(entry.name)
            row = failure(entry, error)
    return {**row, "seconds": time.monotonic() - start, "warnings": "\n".join(warnings) or None}
