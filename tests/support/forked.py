"""Commands as real processes that skip their imports, which take seconds of every start.

Each is forked from a server that has the libraries loaded. Use `processes.command` where the
start itself, or the memory of a process, is the point.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.processes import Process

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        __name__,
        "breathline.cli.session",
        "breathline.cli.output.subject_table",
        "pipeline.recorder.service",
        "nodes.signals.filters",
    ]
)


def _main(arguments, out, err, env, cwd):
    from breathline.cli import main

    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd)
    for number, path in enumerate((out, err), 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), number)
    sys.argv = ["breathline", *arguments]
    main()


class _Fork:
    """As much of a Popen as the tests use."""

    def __init__(self, arguments, out, err, env=None, cwd=None):
        place = dict(env or os.environ), cwd or Path.cwd()
        self._child = _CONTEXT.Process(target=_main, args=(arguments, out, err, *place))
        self._child.start()
        self.pid = self._child.pid

    def poll(self):
        return self._child.exitcode

    def wait(self, timeout=None):
        self._child.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("breathline", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


class _Forked(Process):
    def _launch(self, log):
        return _Fork(self.command, self.log, self.log, **self.options)


def command(log, *arguments, **options):
    """As `processes.command`."""
    return _Forked(log, arguments, **options)


def breathline(*arguments, expect=0, **options):
    """As `parts.breathline`."""
    with tempfile.NamedTemporaryFile("r") as out, tempfile.NamedTemporaryFile("r") as err:
        child = _Fork([*map(str, arguments)], out.name, err.name, **options)
        try:
            done = subprocess.CompletedProcess(arguments, child.wait(120), out.read(), err.read())
        finally:
            child.kill()
    assert "Traceback" not in done.stderr and "failed unexpectedly" not in done.stderr, done.stderr
    assert done.returncode == expect, done.stderr
    return done
