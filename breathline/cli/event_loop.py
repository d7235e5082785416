"""The event loop of a live command, and the failures that must not end it."""

import asyncio
import errno
import logging
import sys
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any

from aiomqtt import MqttError

from breathline.cli.interrupt import Interrupt
from breathline.cli.output.log_thread import logging_in_thread
from bus.mqtt.loop import new_loop

log = logging.getLogger("breathline.session")

# Each socket call of the event loop must win the interpreter back from the graphs' thread. At
# Python's default of 5 ms, that alone would limit it to a few dozen messages a second.
_SWITCH_S = 0.0005
# A closed socket's number is free, or has gone to a file, which cannot be waited on.
_STALE_SOCKET = (errno.EBADF, errno.EPERM)


def run_loop(
    main: Callable[[asyncio.Event], Coroutine[Any, Any, None]], interrupt: Interrupt
) -> None:
    async def until_interrupted() -> None:
        stop, loop = asyncio.Event(), asyncio.get_running_loop()
        interrupt.on_asked = lambda: loop.is_closed() or loop.call_soon_threadsafe(stop.set)
        loop.set_exception_handler(_on_stray_failure)
        if interrupt.asked:
            stop.set()
        await main(stop)

    sys.setswitchinterval(_SWITCH_S)
    with logging_in_thread(), asyncio.Runner(loop_factory=new_loop) as runner:
        runner.run(until_interrupted())


def _on_stray_failure(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """aiomqtt asks to write a turn late, so now and then to a connection that has just been lost
    or given up. The client reports a loss itself."""
    error = context.get("exception")
    stale_socket = isinstance(error, OSError) and error.errno in _STALE_SOCKET
    if stale_socket or isinstance(error, MqttError | asyncio.CancelledError):
        log.debug("%s", context["message"], exc_info=error)
    else:
        loop.default_exception_handler(context)


async def as_viewer(show: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """No viewer's failure ends a recording."""
    with viewer_contained():
        await show()


@contextmanager
def viewer_contained() -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        log.warning("The terminal's display failed; the recording goes on: %r", error)
        log.debug("The failure in full", exc_info=True)
