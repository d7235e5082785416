"""Serial ports, over USB or Bluetooth Classic."""

import asyncio
import contextlib
import errno
from collections.abc import AsyncIterator
from typing import cast

import serial_asyncio_fast
from serial.tools import list_ports

from gateway.devices.decoder import SERIAL, LinkError
from gateway.links.connection import Connection, Receiver

OPEN_S = 20.0  # opening a Bluetooth serial port makes the connection


class SerialConnection(Connection, asyncio.Protocol):
    def __init__(self, receiver: Receiver) -> None:
        super().__init__(receiver)
        self.closed = asyncio.Event()
        self._transport: asyncio.WriteTransport

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.WriteTransport, transport)

    def data_received(self, data: bytes) -> None:
        self.deliver(SERIAL, data)

    def connection_lost(self, exc: Exception | None) -> None:
        self.lose("The serial port closed. Check the cable, or the device's power and range.")
        self.closed.set()

    def has(self, source: str) -> bool:
        return source == SERIAL

    async def subscribe(self, source: str) -> None:
        """A serial port sends unasked."""

    async def read(self, source: str) -> bytes:
        raise LinkError("This profile needs Bluetooth Low Energy. Give its Bluetooth address.")

    async def _write(self, source: str, data: bytes) -> None:
        self.check()
        self._transport.write(data)


@contextlib.asynccontextmanager
async def open_serial(port: str, baud: int, receiver: Receiver) -> AsyncIterator[Connection]:
    connection = SerialConnection(receiver)
    try:
        async with asyncio.timeout(OPEN_S):
            transport, _ = await serial_asyncio_fast.create_serial_connection(
                asyncio.get_running_loop(), lambda: connection, port, baudrate=baud, exclusive=True
            )
    except (OSError, ValueError) as error:
        raise LinkError(_explain(port, error)) from error
    try:
        await asyncio.sleep(0)  # the transport introduces itself in the loop's next turn
        yield connection
    finally:
        transport.close()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(1):
                await connection.closed.wait()


def serial_ports() -> list[tuple[str, str]]:
    """The USB and Bluetooth serial ports, each with its description."""
    return [
        (port.device, "" if port.description == "n/a" else port.description)
        for port in sorted(list_ports.comports())
        if not port.device.startswith("/dev/ttyS")  # Linux lists these whether they exist or not
    ]


def _explain(port: str, error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number == errno.ENOENT or "FileNotFoundError" in str(error):
        return f"There is no serial port {port}. Plug it in; `breathline scan` lists the ports."
    if number in (errno.EACCES, errno.EPERM):
        return f"No permission to open {port}. Join its group (often `dialout`) and log in again."
    if number in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in str(error):
        return f"Another program has {port} open. Close that program."
    cause = str(error) or "no answer"
    return f"Opening {port} failed ({cause}). Check that it is a serial port and the device is on."
