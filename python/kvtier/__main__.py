"""The kvtier command, which is a C program inside the package."""

import os
import signal
import sys

from kvtier._native import LIBRARY_DIR


def main() -> None:
    # Python ignores these two, and an ignored signal stays ignored across exec.
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    command = str(LIBRARY_DIR / "kvtier")
    os.execv(command, [command, *sys.argv[1:]])


if __name__ == "__main__":
    main()
