"""Ctrl-C and SIGTERM as a request to finish cleanly."""

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from bus.plumbing.errors import BreathlineError

_REPEAT_S = 1.0  # wrappers such as make and timeout pass one signal on twice


def _endings() -> Iterator[int]:
    """`nohup` has asked that a hang-up be none."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        number = getattr(signal, name, None)
        if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
            yield number


@contextmanager
def ending_as_failure(message: str) -> Iterator[None]:
    """Any signal to end unwinds the work, so that it cleans up. A second one does not cut that."""

    def handle(_number: int, _frame: FrameType | None) -> None:
        for number in before:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt  # which no handler of failures on the way takes for its own

    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in _endings() if is_main}
    try:
        for number in before:
            signal.signal(number, handle)
        yield
    except KeyboardInterrupt:
        raise BreathlineError(message) from None
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class Interrupt:
    """Made before the slow imports, so that an early signal is not a crash."""

    def __init__(self) -> None:
        self.asked = False
        self.on_asked: Callable[[], object] = lambda: None
        self.by_system = False  # not by the keyboard: it may be a restart, and nobody waits
        self.on_skip: Callable[[], object] | None = None  # has the next Ctrl-C, once
        self._at_s = -math.inf
        for number in _endings():
            signal.signal(number, self._handle)

    def _handle(self, number: int, _frame: FrameType | None) -> None:
        self.by_system |= number != signal.SIGINT
        is_new = number == signal.SIGINT and time.monotonic() - self._at_s > _REPEAT_S
        if is_new and self.on_skip:
            skip, self.on_skip = self.on_skip, None
            self.asked, self._at_s = True, time.monotonic()
            self.on_asked()
            skip()
        elif not self.asked:
            self.asked, self._at_s = True, time.monotonic()
            self.on_asked()
        elif is_new:
            os.write(2, b"\nStopped at once. `breathline verify` finishes the archive.\n")
            os._exit(1)
