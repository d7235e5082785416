"""Asking an open pack to send a stretch again. docs/reference/open-pack.md specifies it."""

import struct
from collections import deque

from gateway.devices.decoder import Port, Run
from gateway.devices.open_pack import DESCRIPTION, FIRST, LAST, SECTION, SEQUENCE, OpenPack
from gateway.devices.options import DeviceOptions
from gateway.memory.filling import Filling
from gateway.memory.memory import Memory, Refusal
from gateway.packs.backfill import joined

RESEND = "b7ea0004-6c1e-4d0b-9a55-3f8e2c7d41a6"

REQUEST = struct.Struct("<BQQ")  # SEND, from and to in microseconds
SEND = 1
END = 255  # in place of a channel: that was all, up to this section's time
ANSWER_S = 10.0  # between two packets
_JOIN_NS = 2 * 10**9  # holes this close together are asked for as one
_TRIES = 5  # in a row, that lose packets and fill nothing
_MAX_RUNS = 10_000  # waiting to be placed; later ones are asked for again


def end_of_resend(to_us: int) -> bytes:
    return SECTION.pack(END, 0, 0, to_us)


class OpenPackMemory(Memory):
    eager = True
    advice = "Keep it switched on and near."

    def __init__(self, options: DeviceOptions, filling: Filling) -> None:
        super().__init__(options, filling)
        self._decoder = OpenPack()
        self._runs: deque[Run] = deque()
        self._subscribed = False
        self._end = b""  # of the answer that is awaited
        self._last = b""
        self._count = 0  # of that answer's packets
        self._whole = self._ended = False

    def receive(self, source: str, data: bytes) -> bool:
        if source != RESEND:
            return False
        if self._end and data != self._last:
            header = int.from_bytes(data[:2], "little")
            self._whole &= header & SEQUENCE == self._count & SEQUENCE
            self._last, self._count = data, self._count + 1
            if header & (FIRST | LAST) == FIRST | LAST and data[2:] == self._end:
                self._end, self._ended = b"", True
            else:
                self._take(data)
        return True

    def _take(self, data: bytes) -> None:
        decoded = self._decoder.feed(RESEND, data)
        self._whole &= not decoded.error and len(self._runs) < _MAX_RUNS
        if len(self._runs) < _MAX_RUNS:
            for run in decoded.runs:
                run.after_loss = not self._whole
            self._runs += decoded.runs

    async def record(self, port: Port) -> None:
        if not (port.has(RESEND) and port.has(DESCRIPTION)):
            raise Refusal("Its firmware cannot resend. Update that, or remove `stored`.")
        self._decoder.feed(DESCRIPTION, await port.read(DESCRIPTION))
        self.filling.holes.unheard = {c.name for c in self._decoder.channels if not c.rate_hz}

    async def fetch(self, port: Port) -> None:
        if not self._subscribed:
            await self.record(port)
            await port.subscribe(RESEND)
            self._subscribed = True
        zero_ns = self.filling.holes.zero_ns
        for from_ns, to_ns in self._missing(zero_ns):
            tries = 0
            while left := [s for s in self._missing(zero_ns) if s[0] < to_ns and s[1] > from_ns]:
                if await self._resend(port, max(left[0][0], from_ns), to_ns, zero_ns):
                    break  # what is still missing, it does not have
                tries = tries + 1 if left[0] in self._missing(zero_ns) else 0
                if tries == _TRIES:
                    raise Refusal("What it resends keeps getting lost. Bring it nearer.")

    def _missing(self, zero_ns: int) -> list[tuple[int, int]]:
        return joined((span[1:] for span in self.filling.holes.spans(zero_ns)), _JOIN_NS)

    async def _resend(self, port: Port, from_ns: int, to_ns: int, zero_ns: int) -> bool:
        """Whether all of its answer came."""
        from_us, to_us = (min(max(ns // 1000, 0), 2**64 - 1) for ns in (from_ns, to_ns))
        channels, self._decoder = self._decoder.channels, OpenPack()
        self._decoder.channels = channels
        self._end, self._last, self._count = end_of_resend(to_us), b"", 0
        self._whole, self._ended = True, False
        await port.write(RESEND, REQUEST.pack(SEND, from_us, to_us))
        while await port.until(lambda: self._runs or self._ended, ANSWER_S) and self._runs:
            runs, self._runs = self._runs, deque()
            await self.filling.give_runs(runs, zero_ns)
        await self.filling.placed()
        if not self._count:
            raise Refusal("It does not answer the request to resend. Check its firmware.")
        return self._whole and self._ended
