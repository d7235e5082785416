"""One Bluetooth Low Energy connection."""

import asyncio
import logging
import sys
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from bleak import BleakClient
from bleak.backends.characteristic import BleakGATTCharacteristic

from gateway.devices.decoder import LinkError
from gateway.links.connection import Connection, Receiver
from gateway.links.pairing import (
    WANTS_PAIRING,
    Pairing,
    lacks_trust,
    pairing_failed,
    stale_bond,
    untrusted,
)
from gateway.links.scanner import POLL_S, Sighting

log = logging.getLogger("breathline.bluetooth")
T = TypeVar("T")

OPERATION_S = 35.0  # the protocol gives a device 30 s to answer
CONNECT_S = 15.0  # long enough to discover a Polar's services
PAIRING_S = 30.0  # someone may have to confirm it
DROPPED = "The Bluetooth link dropped. Check the device's range, battery and skin contact."

_abandoned: set[asyncio.Task[None]] = set()


class GattConnection(Connection):
    def __init__(self, sighting: Sighting, receiver: Receiver, pairing: Pairing) -> None:
        super().__init__(receiver)
        self.adapter, self.bonded = sighting.adapter, sighting.bonded
        self.pairs = pairing.on_connecting and not sighting.bonded  # as it connects
        self.hung_up = False  # the link ended, and not at our wish
        self._address = sighting.device.address
        self._may_pair = pairing.allowed
        self._pairing = asyncio.Lock()
        self._closing = False
        self._timeout_s = PAIRING_S if self.pairs else CONNECT_S
        self._client = BleakClient(
            sighting.device, self._dropped, pair=self.pairs, timeout=self._timeout_s
        )
        self._characteristics: dict[str, BleakGATTCharacteristic] = {}
        self._subscribed: set[str] = set()

    def _dropped(self, _: object) -> None:
        self.hung_up |= not self._closing
        self.lose(DROPPED)

    async def open(self, link_s: float, linked: Callable[[], bool]) -> None:
        """BlueZ waits for an absent device without end, so there it has `link_s` to answer at
        all. `linked` tells of a link that bleak does not show yet, as while pairing."""
        began_s = time.monotonic()
        limit_s = link_s if sys.platform == "linux" else self._timeout_s + PAIRING_S
        connecting = asyncio.create_task(self._client.connect())
        try:
            while not (await asyncio.wait([connecting], timeout=POLL_S))[0]:
                if self._client.is_connected or linked():
                    limit_s = self._timeout_s + PAIRING_S  # bleak's own limit comes first
                if time.monotonic() - began_s > limit_s:
                    raise TimeoutError
        except BaseException:
            await self._abandon(connecting)
            raise
        connecting.result()
        if not self._client.is_connected:
            raise ConnectionError("the device disconnected")
        self.lost, self.hung_up = "", False  # bleak may have retried after a drop
        self.bonded |= self.pairs
        self._characteristics = {c.uuid: c for c in self._client.services.characteristics.values()}

    async def _abandon(self, connecting: asyncio.Task[None]) -> None:
        async def close_after() -> None:
            await asyncio.gather(connecting, return_exceptions=True)
            await self.close()

        self._closing = True
        closing = asyncio.create_task(close_after())
        _abandoned.add(closing)
        closing.add_done_callback(_abandoned.discard)
        # On macOS only bleak's own time-out withdraws the request; cancelling leaves it pending.
        if sys.platform != "darwin":
            connecting.cancel()
            await asyncio.wait([closing], timeout=3)

    async def close(self) -> None:
        self._closing = True
        try:
            async with asyncio.timeout(2):
                await self._client.disconnect()
        except Exception:
            log.debug("Disconnecting failed", exc_info=True)

    @property
    def mtu(self) -> int | None:
        # On BlueZ `mtu_size` always says 23, and so do characteristics where BlueZ does not tell.
        for characteristic in self._characteristics.values():
            try:
                mtu = characteristic.max_write_without_response_size + 3
            except AssertionError:  # Windows, once the link has dropped
                return None
            if mtu > 23 or (
                isinstance(characteristic.obj, tuple) and "MTU" in characteristic.obj[1]
            ):
                return mtu
        return None

    def has(self, source: str) -> bool:
        return source in self._characteristics

    async def subscribe(self, source: str) -> None:
        def notified(_: object, data: bytearray) -> None:
            self.deliver(source, bytes(data))

        if source in self._subscribed:  # a second time is an error on macOS
            return
        target = self._characteristics[source]
        await self._do(
            "Subscribing to", source, lambda: self._client.start_notify(target, notified)
        )
        self._subscribed.add(source)

    async def read(self, source: str) -> bytes:
        target = self._characteristics[source]
        data = bytes(await self._do("Reading", source, lambda: self._client.read_gatt_char(target)))
        self.deliver(source, data)
        return data

    async def _write(self, source: str, data: bytes) -> None:
        target = self._characteristics[source]
        confirm = "write" in target.properties or "write-without-response" not in target.properties
        await self._do(
            "Writing to", source, lambda: self._client.write_gatt_char(target, data, confirm)
        )

    async def _do(self, verb: str, source: str, operation: Callable[[], Awaitable[T]]) -> T:
        step = f"{verb} characteristic {source[:8].removeprefix('0000').upper()}"
        while True:
            self.check()
            bonded = self.bonded
            try:
                async with asyncio.timeout(OPERATION_S):
                    return await operation()
            except Exception as error:
                cause = str(error) or "no answer"
                distrusted = lacks_trust(source, cause) and not self.lost
                if not (distrusted or WANTS_PAIRING.search(cause)):
                    remedy = self.lost or "Turn the device off and on."
                    raise LinkError(f"{step} failed ({cause}). {remedy}") from error
                if bonded:
                    why = (untrusted if distrusted else stale_bond)(self._address)
                    raise LinkError(f"{step} was refused. {why}") from error
                if not self._may_pair:
                    raise LinkError(f"{step} needs pairing. Remove `pair = false`.") from error
            async with self._pairing:  # another operation may have been refused as well
                if not self.bonded:
                    await self._pair()

    async def _pair(self) -> None:
        try:
            async with asyncio.timeout(PAIRING_S):
                await self._client.pair()
        except NotImplementedError:
            pass  # macOS pairs by itself when an operation needs it, so one more try is all
        except Exception as error:
            raise LinkError(pairing_failed(str(error) or "no answer", self._address)) from error
        self.bonded = True
