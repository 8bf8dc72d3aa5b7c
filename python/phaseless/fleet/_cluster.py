"""Hands the feeders to Dask, and gathers the summary."""

import inspect
import json
import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal, get_args, get_type_hints

from tqdm import tqdm

from .._arrow import from_records
from .._errors import InputError, file_error, warn
from .._files import is_url
from .._options import PathLike, TableLike
from .._progress import is_shown
from .._results import Table
from ._job import COMMANDS, Job, failure, run_one
from ._manifest import PATHS, Entry, read_manifest
from ._store import Store

try:
    from distributed import Client, KilledWorker, as_completed
except ImportError as error:
    raise ImportError('phaseless.fleet needs Dask: pip install "phaseless[fleet]"') from error


def _absolute(path: PathLike) -> str:
    return os.fspath(path) if is_url(path) else os.path.abspath(path)


def _checked(command: str, options: dict[str, Any]) -> dict[str, Any]:
    """A mistake in the keywords would otherwise fail every feeder in turn."""
    if command not in COMMANDS:
        raise InputError(f"`command` is one of {', '.join(COMMANDS)}, and not `{command}`")

    function = COMMANDS[command].function
    shared = get_args(get_type_hints(function).get("options"))
    known = {
        "skip_unsupported",
        *inspect.signature(function).parameters,
        *(name for own in shared for name in own.__annotations__),
    }
    if unknown := options.keys() - (known - {"feeder", "readings", "options"}):
        raise TypeError(f"`{command}` takes no keyword {min(unknown)!r} for the whole fleet")

    try:
        plain = {name: _absolute(value) if name in PATHS and value is not None else value for name, value in options.items()}
        json.dumps(plain)
    except TypeError as error:
        raise InputError(f"the keywords of a fleet are paths, texts, numbers, and lists of those: {error}") from error
    return plain


def _client(client: Client | str | None, workers: int | None) -> AbstractContextManager[Any]:
    if client is not None and workers is not None:
        raise InputError("`workers` is for a local cluster; give it or `client`, and not both")
    if isinstance(client, Client):
        return nullcontext(client)

    # One feeder to a process and a core: a feeder that runs out of memory then takes no other with it.
    local = {"n_workers": workers, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return Client(client, set_as_default=False, **({} if client else local))  # type: ignore[no-untyped-call]


def _outcomes(client: Any, entries: Sequence[Entry], job: Job) -> Iterator[tuple[Entry, dict[str, Any] | BaseException]]:
    run = uuid.uuid4().hex
    by_key = {f"{job.command}-{run}-{entry.name}": entry for entry in entries}
    futures = [client.submit(run_one, entry, job, key=key) for key, entry in by_key.items()]
    try:
        for future in as_completed(futures, loop=client.loop):  # type: ignore[no-untyped-call]
            try:
                outcome = future.result()
            except Exception as error:  # noqa: BLE001 - it becomes a row of the summary
                outcome = error
            future.release()
            yield by_key[future.key], outcome
    finally:
        client.cancel([future for future in futures if not future.done()])


def _rows(client: Any, entries: Sequence[Entry], job: Job, is_local: bool) -> Iterator[dict[str, Any]]:
    """A task that is cancelled or killed says nothing of its earlier result, which only a worker may remove."""
    suspects = []
    for entry, outcome in _outcomes(client, entries, job):
        if isinstance(outcome, KilledWorker):
            suspects.append(entry)
        else:
            yield failure(entry, outcome) if isinstance(outcome, BaseException) else outcome
    if not suspects:
        return

    # Dask blames every task that a dead worker held, so each suspect gets a turn alone. Local workers share the memory
    # equally, and are killed beyond their share, so that turn is on one worker that has it all.
    if is_local:
        client.close()
    with _client(None, 1) if is_local else nullcontext(client) as alone:
        for suspect in suspects:
            for entry, outcome in _outcomes(alone, [suspect], job):
                yield failure(entry, outcome) if isinstance(outcome, BaseException) else outcome


def _warn_of(rows: Sequence[dict[str, Any]], store: Store) -> None:
    failed = sum(row["status"] == "failed" for row in rows)
    warned = sum(bool(row.get("warnings")) for row in rows)
    if failed or warned:
        warn([f"of {len(rows)} feeders, {failed} failed and {warned} have warnings; the summary gives them"])

    if unlisted := sorted(set(store.names()) - {row["feeder"] for row in rows}):
        warn([f"the output also holds {len(unlisted)} earlier results that are not in the manifest, such as {unlisted[0]}"])


def run(
    manifest: TableLike,
    output: PathLike,
    *,
    command: Literal["retrieve", "calibrate", "flows", "ties", "hosting", "solve", "series", "study"] = "retrieve",
    client: Client | str | None = None,
    workers: int | None = None,
    threads: int = 1,
    progress: bool | None = None,
    **options: Any,
) -> Table:
    """Runs a command on every feeder of a manifest, and gives the summary, which is also `summary.parquet`.

    The manifest is a table or a CSV file with any of `name`, `feeder`, `readings`, `head`, `map`, `taps` and `learned`.
    `client` is your own Dask client, or the address of its scheduler. Without one, a local cluster has `workers`
    processes, by default one for each core. Each task uses `threads`. The other keywords go to the command.

    The summary has `feeder`, `status` (done, skipped or failed), `rows`, `seconds`, `warnings` and `error`.

    >>> import pandas, phaseless, tempfile
    >>> manifest = pandas.DataFrame({"name": ["east", "west"], "feeder": ["example:three-bus", "example:european"]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     print(phaseless.fleet.run(manifest, folder, command="solve", workers=1)["status"])
    ['done' 'done']
    """
    job = Job(command, _checked(command, options), _absolute(output), threads)
    entries, store = read_manifest(manifest), Store(job.output)
    try:
        store.start()
    except OSError as error:
        raise file_error(job.output, error) from error

    with _client(client, workers) as cluster:
        outcomes = _rows(cluster, entries, job, is_local=client is None)
        finished = tqdm(outcomes, "feeders", len(entries), leave=False, disable=not is_shown(progress))
        by_name = {row["feeder"]: row for row in finished}

    rows = [by_name[entry.name] for entry in entries]
    summary = from_records(rows, feeder=str, status=str, rows=int, seconds=float, warnings=str, error=str)
    store.finish(summary)
    _warn_of(rows, store)
    return Table(summary)
