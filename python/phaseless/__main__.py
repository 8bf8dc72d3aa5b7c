"""The `phaseless` command."""

import signal
import sys

from ._native import command


def main() -> None:
    # The command removes its unfinished files on Ctrl-C by itself, and Python's handler would never get a turn.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(command(["phaseless", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
