"""A pairing agent for BlueZ, which pairs with nothing unless one is registered.

A desktop brings its own; a headless computer has none. Other systems need none.
"""

import asyncio
import logging
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dbus_fast import Message
    from dbus_fast.aio import MessageBus

log = logging.getLogger("breathline.bluetooth")

_PATH = "/org/breathline/agent"
# What can be answered with a plain yes. A request for a PIN or a passkey is always refused.
_QUESTIONS = ("RequestAuthorization", "RequestConfirmation", "AuthorizeService")
_ASIDE_S = 120.0  # after that refusal: time to try again, in the desktop's dialog
_MAX_WARNINGS = 50  # anyone in range can ask, under any address


class Agent:
    """Says yes to an address only while `allows` does."""

    def __init__(self, allows: Callable[[str], bool]) -> None:
        self._allows = allows
        self._bus: MessageBus | None = None
        self._registering = asyncio.Lock()
        self._aside_until_s = 0.0
        self._stepping_aside: asyncio.Task[None] | None = None
        self._warned: set[str] = set()

    async def register(self, anew: bool = False) -> None:
        """Call before each connection: BlueZ forgets its agents when it restarts.

        A failure is only logged, since most devices never pair. Registering `anew` puts this agent
        behind all others.
        """
        if sys.platform == "linux":
            try:
                async with self._registering, asyncio.timeout(3):
                    await self._register(anew)
            except Exception:
                log.debug("Registering the pairing agent failed", exc_info=True)
                self.close()

    async def _register(self, anew: bool) -> None:
        from dbus_fast import BusType, Message
        from dbus_fast.aio import MessageBus

        if not (self._bus and self._bus.connected):
            self.close()
            self._bus = MessageBus(bus_type=BusType.SYSTEM)
            await self._bus.connect()
            self._bus.add_message_handler(self._answer)
        # BlueZ asks the agent of the connection that pairs, and else the default one. bleak pairs
        # on a connection of its own, so ours must be the default. A desktop's dialogs keep theirs.
        calls = [("UnregisterAgent", "o", [_PATH])] if anew else []
        calls.append(("RegisterAgent", "os", [_PATH, "NoInputNoOutput"]))
        if time.monotonic() >= self._aside_until_s:
            calls.append(("RequestDefaultAgent", "o", [_PATH]))
        for member, signature, body in calls:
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
        if message.member in _QUESTIONS:
            self._warn(
                f"Refused a Bluetooth request of {address}: it is not on the roster, or has "
                f"`pair = false`. If it is yours, run `bluetoothctl`, and there `pair {address}` "
                f"and `trust {address}`."
            )
        else:
            self._warn(
                f"{address} wants a PIN, which Breathline cannot give. Pair it again within "
                f"{_ASIDE_S:g} s in the system's settings, or run `bluetoothctl`, and there "
                f"`pair {address}`."
            )
            self._step_aside()
        return Message.new_error(message, "org.bluez.Error.Rejected", "Not a device of this roster")

    def _warn(self, text: str) -> None:
        if text not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned.add(text)
            log.warning("%s", text)
        else:
            log.debug("%s", text)

    def _step_aside(self) -> None:
        """Lets an agent with a keyboard be the default. If there is none, this one still is."""
        self._aside_until_s = time.monotonic() + _ASIDE_S
        if not self._stepping_aside or self._stepping_aside.done():
            self._stepping_aside = asyncio.create_task(self.register(anew=True))

    def close(self) -> None:
        """BlueZ then goes back to the agent that it had before."""
        if self._stepping_aside:
            self._stepping_aside.cancel()
        if self._bus:
            self._bus.disconnect()
            self._bus = None
