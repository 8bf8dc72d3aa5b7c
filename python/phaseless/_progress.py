"""A line that names the stage of a long call."""

import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from . import _native
from ._errors import InputError

# A call that ends sooner needs no word of its progress.
QUIET_SECONDS = 1.0


def is_shown(wish: bool | None) -> bool:
    if wish is not None:
        return wish
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def working(title: str, keywords: Mapping[str, Any]) -> Iterator[_native.Work]:
    """What the compiled module needs for a long call, from the keywords `threads` and `progress`."""
    threads = keywords.get("threads")
    if threads is not None and threads not in range(1, 1025):
        raise InputError(f"`threads` is a whole number from 1 to 1024, and not {threads!r}")

    start = time.monotonic()
    line: Any = None

    def listen(stage: str) -> None:
        nonlocal line
        seconds = time.monotonic() - start
        if seconds > QUIET_SECONDS:
            if line is None:
                from tqdm import tqdm

                line = tqdm(bar_format="{desc}", leave=False)
            text = f"{stage or title}, {seconds:.0f} s"
            if text != line.desc:
                line.set_description_str(text)

    try:
        yield _native.Work(int(threads or 0), listen if is_shown(keywords.get("progress")) else None)
    finally:
        if line is not None:
            line.close()
