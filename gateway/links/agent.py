"""A pairing agent for BlueZ, which pairs with nothing unless one is registered.

A desktop brings its own; a headless computer has none. Other systems need none.
"""

import asyncio
import logging
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dbus_fast import Message
    from dbus_fast.aio import MessageBus

log = logging.getLogger("breathline.bluetooth")

_PATH = "/org/breathline/agent"
# What can be answered with a plain yes. A request for a PIN or a passkey is always refused.
_QUESTIONS = ("RequestAuthorization", "RequestConfirmation", "AuthorizeService")


class Agent:
    """Says yes to an address only while `allows` does."""

    def __init__(self, allows: Callable[[str], bool]) -> None:
        self._allows = allows
        self._bus: MessageBus | None = None
        self._registering = asyncio.Lock()

    async def register(self) -> None:
        """Call before each connection: BlueZ forgets its agents when it restarts.

        A failure is only logged, since most devices never pair.
        """
        if sys.platform == "linux":
            try:
                async with self._registering, asyncio.timeout(3):
                    await self._register()
            except Exception:
                log.debug("Registering the pairing agent failed", exc_info=True)
                self.close()

    async def _register(self) -> None:
        from dbus_fast import BusType, Message
        from dbus_fast.aio import MessageBus

        if not (self._bus and self._bus.connected):
            self.close()
            self._bus = MessageBus(bus_type=BusType.SYSTEM)
            await self._bus.connect()
            self._bus.add_message_handler(self._answer)
        # BlueZ asks the agent of the connection that pairs, and else the default one. bleak pairs
        # on a connection of its own, so ours must be the default. A desktop's dialogs keep theirs.
        for member, signature, body in (
            ("RegisterAgent", "os", [_PATH, "NoInputNoOutput"]),
            ("RequestDefaultAgent", "o", [_PATH]),
        ):
            manager = "org.bluez", "/org/bluez", "org.bluez.AgentManager1"
            reply = await self._bus.call(Message(*manager, member, signature=signature, body=body))
            if reply.error_name not in (None, "org.bluez.Error.AlreadyExists"):
                log.debug("%s failed: %s", member, reply.error_name)

    def _answer(self, message: "Message") -> "Message | None":
        from dbus_fast import Message

        if (message.path, message.interface) != (_PATH, "org.bluez.Agent1"):
            return None
        if message.member in ("Release", "Cancel"):
            return Message.new_method_return(message)
        device_path = str(message.body[0]) if message.body else ""
        address = device_path.rpartition("/dev_")[2].replace("_", ":").upper()
        if message.member in _QUESTIONS and self._allows(address):
            return Message.new_method_return(message)
        log.debug("Refused %s of %s", message.member, address)
        return Message.new_error(message, "org.bluez.Error.Rejected", "Not a device of this roster")

    def close(self) -> None:
        """BlueZ then goes back to the agent that it had before."""
        if self._bus:
            self._bus.disconnect()
            self._bus = None
