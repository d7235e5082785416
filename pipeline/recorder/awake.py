"""Keeping the machine from sleeping, where the system allows it."""

import ctypes
import logging
import select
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
_ANSWER_S = 3.0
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
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            ) as holder:
                try:
                    if _echoes(holder):
                        yield True
                        return
                finally:
                    holder.terminate()
    log.info("This system does not let Breathline keep it awake. Switch its sleep off yourself.")
    yield False


def _echoes(holder: "subprocess.Popen[bytes]") -> bool:
    """`cat` runs only once the lock is held."""
    assert holder.stdin and holder.stdout
    try:
        holder.stdin.write(b"\n")
        return bool(select.select([holder.stdout], [], [], _ANSWER_S)[0] and holder.stdout.read(1))
    except OSError:
        return False
