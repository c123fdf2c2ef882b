"""Standard error. A log that cannot be written must never cost the run its result."""

import os
import sys
from contextlib import suppress
from typing import TextIO


def write_log(text: str) -> None:
    try:
        if sys.stderr is not None:
            print(text, end="", file=sys.stderr, flush=True)
    except OSError:
        give_up_on(sys.stderr)


def is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def give_up_on(stream: TextIO) -> None:
    """Send it nowhere, or Python would try to flush it at exit, and change the exit status."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
