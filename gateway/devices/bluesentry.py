"""Roving Networks BlueSentry in full ASCII: a counter and up to eight inputs on each line."""

import asyncio
import re
from typing import NamedTuple

import numpy as np

from bus.messages.records import NS, Channel
from gateway.devices.decoder import SERIAL, Decoded, Decoder, Port, Run
from gateway.devices.options import FIXED_UNITS, AnalogInput, DeviceOptions

VOLTS_PER_COUNT = 5 / 0xFFFF
CLOCK_HZ = 18_000  # divided to give the sample rate
TOP_SAMPLES_PER_S = 750  # over all inputs
COMMAND_PAUSE_S = 0.02  # commands have no reply to wait for

_RECORD = re.compile(rb"-([0-9A-Fa-f]{4}(?:[ ,][0-9A-Fa-f]{4}){1,8})[ ,]?$")
_LONGEST = 48


class _Record(NamedTuple):
    counter: int
    inputs: list[int]


class BlueSentry(Decoder):
    """There is no checksum, so a record out of turn counts only if the next one bears it out."""

    device = "Roving Networks BlueSentry"
    baud = 115200
    takes = ("inputs", "rate_hz")
    timing = "counter"

    def __init__(self, options: DeviceOptions | None = None) -> None:
        super().__init__(options)
        inputs = self.options.inputs or ()
        rate_hz = self.options.rate_hz or min(100, TOP_SAMPLES_PER_S / (len(inputs) or 4))
        self._divisor = round(CLOCK_HZ / rate_hz)
        self._buffer = b""
        self._last: _Record | None = None
        self._doubted: _Record | None = None
        self._index = 0
        self._rows: list[list[int]] = []
        self._channels: dict[int, Channel] = {}  # by input, from 0
        if not inputs:
            self.warning = "Its inputs are recorded but not analysed. Name them with `inputs`."

    async def start(self, port: Port) -> None:
        # `$` toggles the output, so `!` must first make sure that it is off.
        count = [str(len(self.options.inputs))] if self.options.inputs else []
        for command in ["!", "a", *count, f"d{self._divisor:04X}", "$"]:
            await asyncio.sleep(COMMAND_PAUSE_S)
            await port.write(SERIAL, command.encode())

    async def stop(self, port: Port) -> None:
        await port.write(SERIAL, b"!")

    def decode(self, source: str, data: bytes, out: Decoded) -> None:
        *lines, rest = re.split(rb"[\r\n]", self._buffer + data.replace(b"?", b""))  # ? means idle
        self._buffer = rest[-_LONGEST:]
        for line in lines:
            found = _RECORD.search(line[-_LONGEST:])
            if line.strip() and (not found or len(found[0]) < len(line.lstrip())):
                out.error = "some bytes belong to no record"
            if found:
                counter, *inputs = (int(word, 16) for word in re.split(rb"[ ,]", found[1]))
                self._take(_Record(counter, inputs), out)
        if len(rest) > _LONGEST:
            out.error = "some bytes belong to no record"
        self._emit(out)

    def _take(self, record: _Record, out: Decoded) -> None:
        if len(record.inputs) < max(len(self.options.inputs or ()), len(self._channels)):
            out.error = "a record has too few inputs"
            return
        last, doubted, self._doubted = self._last, self._doubted, None
        if doubted:
            ahead = _distance(doubted, record)
            between = last and _distance(last, doubted) + ahead == _distance(last, record) < 100
            if len(doubted.inputs) == len(record.inputs) and ahead and (ahead == 1 or between):
                self._accept(doubted, out)
            else:
                out.error = "a record's counter is out of turn"
        if self._last and _distance(self._last, record) == 1:
            self._accept(record, out)
        else:
            self._doubted = record

    def _accept(self, record: _Record, out: Decoded) -> None:
        if self._last is None:
            self._channels = self._map_inputs(len(record.inputs))
        elif (lost := _distance(self._last, record) - 1) > 0:
            self._emit(out)
            self._index += lost
        self._index += 1
        self._last = record
        self._rows.append([record.inputs[number] for number in self._channels])
        volts = [round(count * VOLTS_PER_COUNT, 5) for count in record.inputs]
        out.fields.setdefault("records", []).append({**record._asdict(), "volts": volts})

    def _map_inputs(self, count: int) -> dict[int, Channel]:
        inputs = self.options.inputs or [
            AnalogInput(channel=f"input_{n + 1}") for n in range(count)
        ]
        return {
            number: Channel(
                wired.channel,
                wired.kind,
                CLOCK_HZ / self._divisor,
                FIXED_UNITS.get(wired.kind, "" if wired.scale else "V"),
                VOLTS_PER_COUNT * (wired.scale or 1),
                wired.offset,
                f"input {number + 1}",
            )
            for number, wired in enumerate(inputs)
            if wired.channel
        }

    def _emit(self, out: Decoded) -> None:
        if self._rows:
            values = np.array(self._rows, dtype=float).T
            end_ns = self._index * self._divisor * NS // CLOCK_HZ
            out.runs.append(Run("inputs", tuple(self._channels.values()), values, end_ns))
            out.alive = True
            self._rows = []

    def explain(self, data: bytes, source: str | None = None) -> Decoded:
        decoded = self.feed(SERIAL, data + b"\n")
        if self._doubted:
            self._accept(self._doubted, decoded)
            self._emit(decoded)
        return decoded


def _distance(earlier: _Record, later: _Record) -> int:
    """Counter steps between two records. The manual leaves open if it rolls over to 0 or to 1."""
    if (earlier.counter, later.counter) == (0xFFFF, 1):
        return 1
    return (later.counter - earlier.counter) & 0xFFFF
