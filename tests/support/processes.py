"""Real processes for tests: commands, Mosquitto, and a relay whose connections can be cut."""

import contextlib
import getpass
import signal
import socket
import subprocess
import threading
import time

from tests.support.parts import BREATHLINE, program


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_for(condition, what, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not (found := condition()):
        assert time.monotonic() < deadline, (
            f"gave up waiting for {what() if callable(what) else what}"
        )
        time.sleep(0.05)
    return found


def listens(port):
    with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
        return True
    return False


class Process:
    """A program whose output goes to a log, and which can be killed and started again."""

    def __init__(self, log, command, **options):
        self.log, self.command, self.options = log, [str(word) for word in command], options
        self.start()

    def start(self):
        with self.log.open("a") as log:
            self._since = log.tell()
            self.popen = self._launch(log)

    def _launch(self, log):
        streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        return subprocess.Popen(self.command, **streams, **self.options)

    @property
    def output(self):
        return self.log.read_text(errors="replace")

    def says(self, text, times=1):
        """Wait until it has said this since it was last started."""

        def said():
            ended = self.popen.poll() is not None
            found = self.log.read_bytes()[self._since :].count(text.encode()) >= times
            assert found or not ended, self.output
            return found

        wait_for(said, lambda: f"{text!r} in:\n{self.output}")

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def ends(self, expect=0, timeout_s=90):
        code = self.popen.wait(timeout_s)
        assert code == expect, self.output
        assert "Traceback" not in self.output, self.output
        return self.output

    def stop(self, number=signal.SIGTERM, expect=0):
        self.popen.send_signal(number)
        return self.ends(expect)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()


def command(log, *arguments, **options):
    return Process(log, [*BREATHLINE, *arguments], **options)


def mosquitto(folder, port, config=None):
    """With Mosquitto's own defaults, unless a configuration is given."""
    config = config or f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
    path = folder / "mosquitto.conf"
    path.write_text(f"user {getpass.getuser()}\n{config}")
    broker = Process(folder / "mosquitto.log", [program("mosquitto"), "-c", path])
    wait_for(lambda: listens(port), lambda: broker.output)
    return broker


def write_settings(path, subjects=(), broker="", extra="", device='profile = "simulated"'):
    packs = "".join(f'[[pack]]\nsubject = "{s}"\n[[pack.device]]\n{device}\n' for s in subjects)
    outbox = f'[gateway]\noutbox = "{path.stem}-outbox"\n'
    path.write_text(f'site = "test"\n[broker]\n{broker}\n{outbox}{extra}\n{packs}')
    return path


class Relay:
    """Passes TCP from a port of its own to `target`, until `cut` drops every connection."""

    def __init__(self, target):
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port, self._target, self._open = self._server.getsockname()[1], target, []
        self._blocked = False
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while near := self._server.accept()[0]:
                try:
                    if self._blocked:
                        raise ConnectionRefusedError
                    far = socket.create_connection(("127.0.0.1", self._target))
                except OSError:
                    near.close()
                    continue
                self._open += [near, far]
                for pair in ((near, far), (far, near)):
                    threading.Thread(target=self._pump, args=pair, daemon=True).start()

    def _pump(self, source, sink):
        with source:
            with contextlib.suppress(OSError):
                while data := source.recv(65536):
                    sink.sendall(data)
            self._drop(sink)

    @staticmethod
    def _drop(connection):
        with contextlib.suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)

    def cut(self):
        connections, self._open = self._open, []
        for connection in connections:
            self._drop(connection)

    def block(self, blocked=True):
        self._blocked = blocked
        self.cut()

    def close(self):
        self._drop(self._server)
        self._server.close()
        self.cut()
