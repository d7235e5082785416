"""Keeping the machine from sleeping, where the system allows it."""

import ctypes
import logging
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("breathline.awake")

# Each holds its lock while `cat` waits on our pipe, so the lock ends with us, however we end.
_SYSTEMD = ("systemd-inhibit", "--who=Breathline", "--why=Recording")
_INHIBITORS = (
    (*_SYSTEMD, "--what=sleep:idle:handle-lid-switch", "cat"),
    (*_SYSTEMD, "--what=idle", "cat"),  # all that a remote login may ask for
    ("caffeinate", "-i", "-s", "cat"),
)
_ES_CONTINUOUS, _ES_SYSTEM_REQUIRED = 0x80000000, 0x1


@contextmanager
def keep_awake() -> Iterator[bool]:
    """Gives whether it worked."""
    if sys.platform == "win32":
        set_state = ctypes.windll.kernel32.SetThreadExecutionState
        try:
            yield bool(set_state(_ES_CONTINUOUS | _ES_SYSTEM_REQUIRED))
        finally:
            set_state(_ES_CONTINUOUS)
        return
    for command in _INHIBITORS:
        if shutil.which(command[0]):
            with subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            ) as holder:
                try:
                    holder.wait(0.1)
                except subprocess.TimeoutExpired:
                    try:
                        yield True
                    finally:
                        holder.terminate()
                    return
    log.info("This system does not let Breathline keep it awake. Switch its sleep off yourself.")
    yield False
