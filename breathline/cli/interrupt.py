"""Ctrl-C and SIGTERM as a request to finish cleanly."""

import os
import signal
import time
from collections.abc import Callable
from types import FrameType

_REPEAT_S = 1.0  # wrappers such as make and timeout pass one signal on twice


class Interrupt:
    """Made before the slow imports, so that an early signal is not a crash."""

    def __init__(self) -> None:
        self.asked = False
        self.on_asked: Callable[[], object] = lambda: None
        self._at_s = 0.0
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
            number = getattr(signal, name, None)
            if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
                signal.signal(number, self._handle)

    def _handle(self, number: int, _frame: FrameType | None) -> None:
        if not self.asked:
            self.asked, self._at_s = True, time.monotonic()
            self.on_asked()
        elif number == signal.SIGINT and time.monotonic() - self._at_s > _REPEAT_S:
            os.write(2, b"\nStopped at once. `breathline verify` finishes the archive.\n")
            os._exit(1)
