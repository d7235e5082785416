"""How far a long job has come, on stderr."""

import sys
import time

_QUIET_S = 1.0  # a job shorter than this shows nothing
_TERMINAL_EVERY_S = 0.2
_LOG_EVERY_S = 10.0  # where stderr is a file, each report is a line of its own


class ProgressLine:
    def __init__(self) -> None:
        self._terminal = sys.stderr.isatty()
        self._due_s = time.monotonic() + (_QUIET_S if self._terminal else _LOG_EVERY_S)
        self._width = 0

    def show(self, what: str, done: float, whole: float) -> None:
        if (now_s := time.monotonic()) < self._due_s:
            return
        text = f"{what}: {done / (whole or 1):.0%}"
        if self._terminal:
            print(f"\r{text:<{self._width}}", end="", file=sys.stderr, flush=True)
            self._width = len(text)
        else:
            print(text, file=sys.stderr)
        self._due_s = now_s + (_TERMINAL_EVERY_S if self._terminal else _LOG_EVERY_S)

    def clear(self) -> None:
        if self._width:
            print(f"\r{'':<{self._width}}\r", end="", file=sys.stderr, flush=True)
            self._width = 0
