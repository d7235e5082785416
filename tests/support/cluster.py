"""A real dask scheduler and worker processes, all on loopback."""

import contextlib
import sys

from tests.support.processes import Process, free_port, wait_for

_DASK = [sys.executable, "-m", "dask"]


@contextlib.contextmanager
def cluster(folder, count):
    """Gives the scheduler's address and the workers."""
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [*_DASK, "worker", address, *local, "--nthreads", 1, "--no-nanny"]
    with contextlib.ExitStack() as stack:
        stack.enter_context(
            Process(folder / "scheduler.log", [*_DASK, "scheduler", "--port", port, *local])
        )
        workers = [
            stack.enter_context(Process(folder / f"worker-{number}.log", worker, cwd=folder))
            for number in range(count)
        ]
        for started in workers:
            started.says("Registered to")
        yield address, workers


def kill_a_busy_worker(workers, out):
    wait_for(lambda: list(out.glob("vitals/*.parquet")), "the first result", 600)
    assert not (out / "ledger").exists(), "the job was over before the kill"
    workers[0].kill()
