"""Less work for the system in a burst of MQTT packets."""

import io
import socket as sockets
from collections.abc import Sized
from typing import Any

import aiomqtt

_BYTES = 1 << 16
_MORE = getattr(sockets, "MSG_MORE", 0)  # only Linux has it


class ReadAhead:
    """Stands in for a socket. Paho reads each packet in three or four calls, a turn of the event
    loop apart from the next packet; aiomqtt goes on reading while a socket has bytes `pending`."""

    def __init__(self, socket: Any, to_send: Sized = ()) -> None:
        """`to_send` holds the packets that will follow the one being sent."""
        self._socket, self._held, self._size = socket, io.BytesIO(), 0
        self._to_send = to_send if type(socket) is sockets.socket else ()  # TLS takes no flags
        self.fileno = socket.fileno

    def __getattr__(self, name: str) -> Any:
        return getattr(self._socket, name)

    def send(self, data: bytes) -> int:
        """A burst travels as one, so the broker and its subscribers wake once."""
        return int(self._socket.send(data, _MORE) if self._to_send else self._socket.send(data))

    def recv(self, size: int) -> bytes:
        if data := self._held.read(size):
            return data
        # The rest of a packet is read exactly, so that a flood cannot keep the loop from its turn.
        data = self._socket.recv(size if size > 1 else _BYTES)
        self._held, self._size = io.BytesIO(data), len(data)
        return self._held.read(size)

    def pending(self) -> int:
        decrypted = self._socket.pending() if hasattr(self._socket, "pending") else 0
        return self._size - self._held.tell() + decrypted


def read_ahead(client: aiomqtt.Client) -> None:
    """Neither library offers this, so a release that keeps its socket elsewhere goes without."""
    paho: Any = getattr(client, "_client", None)
    if getattr(paho, "_sock", None) is not None:
        paho._sock = ReadAhead(paho._sock, getattr(paho, "_out_packet", ()))
