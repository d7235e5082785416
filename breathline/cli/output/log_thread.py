"""Logging that never makes a recording wait for its terminal."""

import logging
import queue
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_MAX_LINES = 1000  # waiting for a paused terminal; later ones are counted and left out


class _Handler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.lines: queue.Queue[str | None] = queue.Queue(_MAX_LINES)
        self._left_out = 0

    def emit(self, record: logging.LogRecord) -> None:
        skipped = f"({self._left_out} messages left out)\n" if self._left_out else ""
        try:
            self.lines.put_nowait(skipped + self.format(record))
            self._left_out = 0
        except queue.Full:
            self._left_out += 1

    def write(self) -> None:
        while (line := self.lines.get()) is not None:
            with suppress(OSError, SystemExit):  # rich exits on a broken pipe
                # Looked up each time: a live table puts its own stream here, to print above it.
                print(line + "\n", end="", file=sys.stderr, flush=True)


@contextmanager
def logging_in_thread() -> Iterator[None]:
    root, handler = logging.getLogger(), _Handler()
    writer = threading.Thread(target=handler.write, daemon=True)
    writer.start()
    before, root.handlers = root.handlers, [handler]
    try:
        yield
    finally:
        root.handlers = before
        handler.lines.put(None)
        writer.join()
