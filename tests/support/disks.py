"""A disk of its own that a test may fill."""

import contextlib
import os
import resource
import subprocess


@contextlib.contextmanager
def small_disk(folder):
    """Gives functions that fill the disk and free it: a tmpfs, or else a limit on file size."""
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=24m", "tmpfs", folder]
    if os.geteuid() or subprocess.run(mount, capture_output=True).returncode:
        unlimited = resource.RLIM_INFINITY
        yield (
            lambda pid: resource.prlimit(pid, resource.RLIMIT_FSIZE, (20_000, unlimited)),
            lambda pid: resource.prlimit(pid, resource.RLIMIT_FSIZE, (unlimited, unlimited)),
        )
        return

    def fill(_pid):
        with contextlib.suppress(OSError), (folder / "filler").open("ab", buffering=0) as filler:
            while filler.write(bytes(1 << 16)):
                pass

    try:
        yield fill, lambda _pid: (folder / "filler").unlink()
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)
