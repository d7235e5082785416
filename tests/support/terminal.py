"""A pseudo-terminal, as a serial device's end of its port."""

import asyncio
import contextlib
import os
import select
import time


class Terminal:
    """A pseudo-terminal behind a link that can be pointed at a new one, like a USB port."""

    def __init__(self, path):
        self.path, self.heard = path, b""
        self.plug()

    def plug(self):
        import tty

        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.path.symlink_to(os.ttyname(self._slave))

    def unplug(self):
        self.path.unlink()
        os.close(self._master)
        os.close(self._slave)

    def listen(self):
        """Everything that the host has written so far."""
        while select.select([self._master], [], [], 0)[0]:
            self.heard += os.read(self._master, 1024)
        return self.heard

    def write(self, data):
        os.write(self._master, data)

    async def play(self, pieces, period_s):
        began_s = time.monotonic()
        for number, piece in enumerate(pieces, 1):
            await asyncio.sleep(began_s + number * period_s - time.monotonic())
            self.write(piece)


@contextlib.contextmanager
def terminal(path):
    port = Terminal(path)
    try:
        yield port
    finally:
        port.unplug()
