"""The signals by which a scheduler asks a job to save its work and stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM)


class StopRequest:
    """A signal handler that only takes note. The ranks act on it together, at a safe point."""

    def __init__(self) -> None:
        self.is_made = False

    def __call__(self, number: int, frame: object) -> None:
        self.is_made = True


@contextmanager
def catch_stop_signals() -> Iterator[StopRequest]:
    """Catch the stop signals within the block, and yield the `StopRequest` that notes them.

    Blocks may be nested: an inner one sees a request that came before it began.
    """
    before = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    request = next((h for h in before.values() if isinstance(h, StopRequest)), StopRequest())
    if threading.current_thread() is not threading.main_thread():  # Python allows no handler here.
        yield request
        return
    for number in STOP_SIGNALS:
        signal.signal(number, request)
    try:
        yield request
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
