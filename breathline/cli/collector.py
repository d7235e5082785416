"""When Python searches for cycles. A start makes a million objects that all stay, and searching
those, meanwhile and again at the end, would take a sixth of a short run."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager

_YOUNG_OBJECTS = 5000  # between two searches: most are about to be freed anyway


def collect_less() -> None:
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)


@contextmanager
def starting() -> Iterator[None]:
    """No search until `started`, or the end of the block."""
    gc.disable()
    try:
        yield
    finally:
        started()


def started() -> None:
    """What exists by now is never searched."""
    if not gc.isenabled():
        gc.freeze()
        gc.enable()
