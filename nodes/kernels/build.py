"""The process that compiles every kernel into the folder that it is given."""

import gc
import os
import shutil
import subprocess
import sys
from functools import partial
from importlib import import_module
from pathlib import Path

from nodes.kernels import compiler, store

_MOST_WORKERS = 3  # each takes about 300 MB


def build(folder: Path, aside: Path) -> bool:
    """Whether the workers filled `aside`, which is to become `folder`."""
    (claims := aside / "claims").mkdir()
    command = [sys.executable, "-P", "-m", "nodes.kernels.build", str(folder), str(aside)]
    count = min(os.cpu_count() or 1, _MOST_WORKERS)
    workers = [subprocess.Popen(command) for _ in range(count)]
    statuses = [worker.wait() for worker in workers]
    shutil.rmtree(claims)
    store.seal(aside)
    return not any(statuses)


def work(folder: Path, aside: Path) -> None:
    """Compile the kernels of each module that no other worker has claimed."""
    if store.name() != folder.name:
        sys.exit("Breathline was changed while it ran")
    gc.set_threshold(100_000)  # numba makes millions of objects
    for path in sorted(store.FILES, key=lambda path: -path.stat().st_size):
        if b"\n@kernel" not in path.read_bytes():
            continue
        module = ".".join(path.relative_to(store.SOURCE.parent).with_suffix("").parts)
        try:
            (aside / "claims" / module).touch(exist_ok=False)
        except FileExistsError:
            continue
        import_module(module)
        for function in compiler.ENTRIES:
            if function.__module__ == module:
                compiler.compiled(function, aside)


if __name__ == "__main__":
    folder, *aside = map(Path, sys.argv[1:])
    if aside:
        work(folder, *aside)
    else:
        store.fill(folder, partial(build, folder))
