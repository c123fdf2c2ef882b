"""Standard error. A log that cannot be written must never cost the run its result."""

import os
import sys
from contextlib import suppress
from typing import TextIO


def write_log(text: str) -> None:
    """Write `text` to standard error at once. If that fails, discard it and all later text."""
    try:
        if sys.stderr is not None:
            print(text, end="", file=sys.stderr, flush=True)
    except OSError:
        give_up_on(sys.stderr)


def is_terminal() -> bool:
    """Whether standard error is a terminal."""
    return sys.stderr is not None and sys.stderr.isatty()


def give_up_on(stream: TextIO) -> None:
    """Point a broken stream at the null device, so that its flush at exit cannot fail the run."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
