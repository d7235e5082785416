"""One Bluetooth Low Energy connection."""

import asyncio
import logging
import re
from collections.abc import Awaitable, Callable
from typing import TypeVar

from bleak import BleakClient
from bleak.backends.characteristic import BleakGATTCharacteristic

from gateway.devices.decoder import LinkError
from gateway.links.connection import Connection, Receiver
from gateway.links.scanner import Sighting

log = logging.getLogger("breathline.bluetooth")
T = TypeVar("T")

OPERATION_S = 10.0
PAIRING_S = 30.0  # someone may have to confirm it
DROPPED = "The Bluetooth link dropped. Check the device's range, battery and skin contact."
PAIRING_REMEDY = "Remove the device in the system's Bluetooth settings, and pair it there anew."
_WANTS_PAIRING = re.compile(r"authenticat|encryption|not paired|authoriz", re.IGNORECASE)


class GattConnection(Connection):
    """`pair` is True to pair on connecting, None to pair if the device asks, False for never."""

    def __init__(self, sighting: Sighting, receiver: Receiver, pair: bool | None) -> None:
        super().__init__(receiver)
        self.adapter = sighting.adapter
        self._may_pair = pair is not False
        self._client = BleakClient(
            sighting.device, lambda _: self.lose(DROPPED), pair=bool(pair), timeout=PAIRING_S
        )
        self._characteristics: dict[str, BleakGATTCharacteristic] = {}

    async def open(self) -> None:
        await self._client.connect()
        self.lost = ""  # bleak may have retried after a drop
        self._characteristics = {c.uuid: c for c in self._client.services.characteristics.values()}

    async def close(self) -> None:
        try:
            async with asyncio.timeout(2):
                await self._client.disconnect()
        except Exception:
            log.debug("Disconnecting failed", exc_info=True)

    @property
    def mtu(self) -> int | None:
        # On BlueZ `mtu_size` always says 23, and so do characteristics where BlueZ does not tell.
        for characteristic in self._characteristics.values():
            mtu = characteristic.max_write_without_response_size + 3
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

        target = self._characteristics[source]
        await self._do(
            "Subscribing to", source, lambda: self._client.start_notify(target, notified)
        )

    async def read(self, source: str) -> bytes:
        target = self._characteristics[source]
        data = bytes(await self._do("Reading", source, lambda: self._client.read_gatt_char(target)))
        self.deliver(source, data)
        return data

    async def write(self, source: str, data: bytes) -> None:
        target = self._characteristics[source]
        confirm = "write" in target.properties or "write-without-response" not in target.properties
        await self._do(
            "Writing to", source, lambda: self._client.write_gatt_char(target, data, confirm)
        )

    async def _do(self, verb: str, source: str, operation: Callable[[], Awaitable[T]]) -> T:
        step = f"{verb} characteristic {source[:8].removeprefix('0000').upper()}"
        while True:
            self.check()
            try:
                async with asyncio.timeout(OPERATION_S):
                    return await operation()
            except Exception as error:
                cause = str(error) or "no answer"
                if not _WANTS_PAIRING.search(cause):
                    remedy = self.lost or "Turn the device off and on."
                    raise LinkError(f"{step} failed ({cause}). {remedy}") from error
                if not self._may_pair:
                    remedy = f"Set `pair = true`. If that fails: {PAIRING_REMEDY}"
                    raise LinkError(f"{step} needs pairing. {remedy}") from error
            await self._pair()

    async def _pair(self) -> None:
        self._may_pair = False
        try:
            async with asyncio.timeout(PAIRING_S):
                await self._client.pair()
        except Exception as error:
            cause = str(error) or "no answer"
            raise LinkError(f"Pairing failed ({cause}). {PAIRING_REMEDY}") from error
