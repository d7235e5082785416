"""The event loop that the MQTT client needs."""

import asyncio
import errno
import select
import selectors
from typing import Any

_Ready = list[tuple[selectors.SelectorKey, int]]
_NO_SOCKET = (errno.EBADF, errno.ENOTSOCK, 10038)  # the last is Windows' own number for it


class ForgivingSelector(selectors.SelectSelector):
    """aiomqtt asks to write a turn late, so now and then to a socket that has just been closed.
    Other selectors refuse that one request; `select` takes it, and then fails the whole loop."""

    def select(self, timeout: float | None = None) -> _Ready:
        try:
            return super().select(timeout)
        except OSError:
            if not (closed := [key for key in self.get_map().values() if _is_closed(key.fd)]):
                raise
            for key in closed:
                self.unregister(key.fileobj)
            return []


def _is_closed(number: Any) -> bool:
    try:
        select.select([number], [], [], 0)
    except OSError as error:
        return error.errno in _NO_SOCKET
    return False


def new_loop() -> asyncio.AbstractEventLoop:
    """On Windows, aiomqtt needs the selector loop, and `select` is the only selector there."""
    plain = issubclass(selectors.DefaultSelector, selectors.SelectSelector)
    return asyncio.SelectorEventLoop(ForgivingSelector() if plain else None)
