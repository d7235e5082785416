"""A Movesense Flash, which logs in range or not, and the SBEM that it writes.

It is as unkind as its users report. While it logs it cannot list, fetch, erase or change paths. A
listing holds four entries. A log's tail stays in RAM until a reboot, and without one a new log goes
on in the old. After a download it may refuse all else until a reboot. A third open command jams it.
What no program should send is noted in `faults`, which a test must find empty.
"""

import asyncio
import random
import struct
import time
from dataclasses import dataclass, field

from gateway.devices import movesense
from tests.support.peripherals import Peripheral

TITLE = b"SBEM0112"
ECG, ACC, HR, TEMP = movesense.PATHS.values()
TIME = "/Time/Detailed"
UTC_US = 1_750_000_000 * 10**6
_UNSET_US = 1_420_070_400 * 10**6  # 2015
_PIECE = 150
_LENGTHS_MS = {ECG: 80, ACC: 4000 / 52, TEMP: 500}
_BEATS_MS = random.Random(0).choices(range(300, 400), k=10_000)


def chunk(number, payload):
    head = bytes([number]) if number < 255 else struct.pack("<BH", 255, number)
    size = len(payload)
    return head + (bytes([size]) if size < 255 else struct.pack("<BI", 255, size)) + payload


def description(number, text):
    return chunk(0, struct.pack("<H", number) + text.encode() + b"\0")


class Writer:
    """Describes each id just before its first use, under the next free number from `first_id`."""

    def __init__(self, first_id=240, describes=True):
        self.data, self._ids = bytearray(TITLE), {}
        self._first_id, self._describes = first_id, describes

    def _id(self, text):
        if text not in self._ids:
            self._ids[text] = self._first_id + len(self._ids)
            self.data += description(self._ids[text], text) * self._describes
        return self._ids[text]

    def _value(self, path, form):
        return self._id(f"<PTH>Samples{path}\n<FRM>{form}")

    def _group(self, *members):
        return self._id("<GRP>" + ",".join(map(str, members)))

    def _array(self, first, member, count):
        return self._group(first, self._id("<PTH>["), *[member] * count, self._id("<PTH>]"))

    def add(self, path, body):
        """A body as it is streamed."""
        self._id("<PTH>+Samples.Array.ArrayBegin\n<FRM>uint8")
        kind = path.split("/")[2].upper().replace("ACC", "Acc") + "mV" * path.endswith("mV")
        if path == TIME:
            since = self._value("+Array.TimeDetailed.relativeTime", "uint32")
            number = self._group(since, self._value(".Array.TimeDetailed.utcTime", "int64"))
        elif path == TEMP:
            kelvin = self._value("+Array.MeasTemp.Measurement", "float32")
            number = self._group(kelvin, self._value(".Array.MeasTemp.Timestamp", "uint32"))
        elif path == HR:
            mean = self._value("+Array.MeasHR.average", "float32")
            number = self._array(mean, self._value(".MeasHR.rrData", "uint16"), len(body) // 2 - 2)
        else:
            if kind.startswith("ECG"):
                form, size = ("int32", 4) if kind == "ECG" else ("int16\n<MOD>x*0.001,y", 2)
                member = self._value(f".Meas{kind}.Samples", form)
            else:
                axes = (f".Array.Meas{kind}.ArrayAcc{axis}" for axis in ("+x", ".y", ".z"))
                member, size = self._group(*(self._value(a, "float32") for a in axes)), 12
            stamp = self._value(f"+Array.Meas{kind}.Timestamp", "uint32")
            number = self._array(stamp, member, (len(body) - 4) // size)
        self.data += chunk(number, body)
        return self


def log_of(seconds, first_ms=5000, utc_us=UTC_US, writer=None):
    """ECG counts 0, 1, 2 and so on, 1 g upwards, a beat each 400 ms, and 30 degrees."""
    writer = writer or Writer()
    if utc_us:
        writer.add(TIME, struct.pack("<Iq", first_ms, utc_us))
    for number in range(round(12.5 * seconds)):
        at_ms = (first_ms + 80 * number) % 2**32
        writer.add(ECG, struct.pack("<I16i", at_ms, *range(16 * number, 16 * number + 16)))
        writer.add(ACC, struct.pack("<I12f", at_ms, *[0, 0, 9.80665] * 4))
        if number % 5 == 4:
            writer.add(HR, struct.pack("<fH", 150, 400))
            writer.add(TEMP, struct.pack("<fI", 303.15, at_ms))
    return bytes(writer.data)


@dataclass
class StoredLog:
    writer: Writer = field(default_factory=Writer)
    changed_s: int = 0
    held: int = 0  # bytes at its end that are only in RAM

    @property
    def data(self):
        return bytes(self.writer.data[: len(self.writer.data) - self.held])


class MovesenseFlash(Peripheral):
    """`measured` has each channel's values as the archive would, in order, streamed or not."""

    profile, name = "movesense", "Movesense 250230000123"
    characteristics = (movesense.DATA, movesense.COMMANDS)
    # Ways to be difficult.
    has_logger = describes = True
    jammed = False  # it answers 429 until it is rebooted
    tires = True  # after a download it answers 409 until it is rebooted, as firmware 2.3.1 does
    appends = True
    page = 1024  # bytes that reach the flash together
    capacity = 128 << 20
    bytes_per_s = 11_000
    reboot_s = 4.0
    answer_s = 0.01

    def __init__(self, number=1, streams=None):
        super().__init__(number)
        self.streams, self.measured = streams, self.sent
        self.logs, self.logging, self.paths = {}, None, []
        self.commands, self.faults = [], []  # each command is its opcode and argument
        self.loses_answer = lambda opcode, count: count == 1  # counting each opcode apart
        self.loses_piece = lambda count: False
        self.on_erase = lambda: None
        self.pieces = self.reboots = self._open = self._skipped_s = 0
        self._tags, self._sending, self._tired, self._appendable = {}, None, False, None
        self._counts = dict.fromkeys((ECG, ACC, HR, TEMP), 0)
        self._boot(self._now_s() - 100)
        self._due_ms = dict.fromkeys(self._counts, 100_000)

    @property
    def settings(self):
        streams = {"streams": self.streams} if self.streams else {}
        return {**super().settings, **streams, "stored": True}

    def sent_of(self, opcode):
        return [argument for own, argument in self.commands if own == opcode]

    def skip(self, seconds):
        """As if this much time had passed. The host's clock must be moved as far."""
        self._skipped_s += seconds

    def restart(self, off_s=0.0):
        """As when its battery loses contact. Drop the link first."""
        self.catch_up()
        for log in self.logs.values():
            del log.writer.data[len(log.data) :]
        self._boot(self._now_s() + off_s)

    def start_log(self, paths, utc_us=None):
        """As another program does, too."""
        self.catch_up()
        self.paths = paths
        if utc_us:
            self._utc_us = utc_us - 1000 * self._age_ms()
        self.logging = self._appendable if self.appends and self._appendable else None
        if not self.logging:
            self.logging = StoredLog(Writer(describes=self.describes))
            self.logs[max(self.logs, default=0) + 1] = self.logging
        if TIME in paths:
            self._store(TIME, struct.pack("<Iq", self._age_ms(), self._date_us()))

    def stop_log(self):
        self.catch_up()
        self._appendable, self.logging = self.logging or self._appendable, None

    def hold_log(self, seconds=1):
        """One that another program left, years ago. Returns its bytes."""
        log = StoredLog(changed_s=1_700_000_000)
        log.writer.add(TIME, struct.pack("<Iq", 5000, (log.changed_s + len(self.logs)) * 10**6))
        for at_ms in range(5000, 5000 + 1000 * seconds, 128):
            log.writer.add("/Meas/ECG/125/mV", struct.pack("<I16h", at_ms, *range(16)))
        self.logs[max(self.logs, default=0) + 1] = log
        return log.data

    def _now_s(self):
        return time.monotonic() + self._skipped_s

    def _age_ms(self):
        return max(int((self._now_s() - self.booted_s) * 1000), 0)

    def _date_us(self):
        return self._utc_us + 1000 * self._age_ms()

    def _boot(self, at_s):
        for log in self.logs.values():
            log.held = 0
        self.booted_s, self._utc_us, self._due_ms = at_s, _UNSET_US, dict.fromkeys(self._counts, 0)
        self.logging = self._appendable = None
        self.jammed, self._tired = False, False

    @property
    def _is_full(self):
        return sum(len(log.writer.data) for log in self.logs.values()) >= self.capacity

    def _store(self, path, body):
        log = self.logging
        log.writer.add(path, body)
        log.held = min(len(log.writer.data) % self.page, log.held + len(body) + 500)
        log.changed_s = self._date_us() // 10**6
        if self._is_full:
            self.logging = None

    def catch_up(self):
        """Measure up to now. It needs no task for that while it is away."""
        now_ms = self._age_ms()
        while True:
            path = min(self._due_ms, key=lambda path: self._due_ms[path] + self._length_ms(path))
            if self._due_ms[path] + self._length_ms(path) > now_ms:
                return
            body = self._body(path, round(self._due_ms[path]), self._counts[path])
            self._due_ms[path] += self._length_ms(path)
            self._counts[path] += 1
            if self.logging and path in self.paths:
                self._store(path, body)
            for tag in (tag for tag, own in self._tags.items() if own == path and not self.muted):
                cut = 30 if path == ACC else len(body)
                self.notify(movesense.DATA, bytes([2, tag]) + body[:cut])
                if body[cut:]:
                    self.notify(movesense.DATA, bytes([3, tag]) + body[cut:])

    def _length_ms(self, path):
        return _BEATS_MS[self._counts[HR] % len(_BEATS_MS)] if path == HR else _LENGTHS_MS[path]

    def _body(self, path, at_ms, number):
        if path == ECG:
            return struct.pack("<I16i", at_ms, *self.ramp("ecg", 16 * number, 16, 1_000_000))
        if path == ACC:
            rows = zip(*(self.ramp(f"acc_{a}", 4 * number, 4, 15) for a in "xyz"), strict=True)
            return struct.pack("<I12f", at_ms, *(value for row in rows for value in row))
        if path == TEMP:
            self.measured["temperature"].append(celsius := 30 + number % 32 / 4)
            return struct.pack("<fI", celsius + 273.15, at_ms + 500)
        self.measured["heart_rate"].append(rate := 160 + number % 40 / 2)
        self.measured["beat_interval"].append(self._length_ms(HR))
        return struct.pack("<fH", rate, self._length_ms(HR))

    def subscribed(self, uuid):
        async def measure():
            while True:
                self.catch_up()
                await asyncio.sleep(0.04)

        if uuid == movesense.DATA:
            self.spawn(measure())

    def disconnected(self):
        self._tags, self._sending, self._open = {}, None, 0

    def written(self, uuid, data):
        self.commands.append((data[0], data[2:]))
        self._open += 1
        if self._open > 2:
            self.jammed = True
            self.faults.append("a third open command")
        self.spawn(self._answer(data[0], data[1], data[2:], len(self.sent_of(data[0]))))

    async def _answer(self, opcode, tag, argument, count):
        await asyncio.sleep(self.answer_s)
        self.catch_up()
        self._open -= 1
        reboots = (opcode, argument) == (7, b"\5")
        try:
            status, data = (202, b"") if reboots else self._obey(opcode, tag, argument)
        except (AssertionError, KeyError, struct.error):
            self.faults.append(f"command {opcode} with {argument!r}")
            self.jammed = True
            return
        if not self.loses_answer(opcode, count):
            self.notify(movesense.DATA, struct.pack("<BBH", 1, tag, status) + data)
        if reboots:
            self.reboots += 1
            self._boot(self._now_s() + self.reboot_s)
            self.in_range = False
            asyncio.get_running_loop().call_later(self.reboot_s, setattr, self, "in_range", True)
            self.hang_up()

    def _obey(self, opcode, tag, argument):
        assert opcode in (1, 2, 3, 4, 5, 6, 8, 9)
        *paths, rest = argument.decode().split("\0") if opcode in (1, 4, 6) else [""]
        assert not rest
        if self.jammed:
            return 429, b""
        if opcode == 1:
            if tag in self._tags or paths[0] not in self._counts:
                return 409 if tag in self._tags else 404, b""
            self._tags[tag] = paths[0]
        elif opcode == 2:
            self._tags.pop(tag, None)
        elif opcode == 8:
            self._utc_us = struct.unpack("<Q", argument)[0] - 1000 * self._age_ms()
        elif not self.has_logger and paths != [TIME]:
            return 404, b""
        elif opcode == 4:
            return self._read(*paths)
        elif (opcode, argument) == (9, b"\2"):
            self.stop_log()
        elif self.logging or self._sending or self._tired:
            return 409, b""
        else:
            return self._use_memory(opcode, tag, argument, paths), b""
        return 200, b""

    def _read(self, path):
        if path == "/Mem/Logbook/entries":
            rows = [(number, log.changed_s, len(log.data)) for number, log in self.logs.items()][:4]
            listing = bytes([len(rows)]) + b"".join(struct.pack("<IIQ", *row) for row in rows)
            return (409, b"") if self.logging else (200, listing)
        return 200, {
            "/Mem/DataLogger/State": bytes([3 if self.logging else 2]),
            "/Mem/Logbook/IsFull": bytes([self._is_full]),
            TIME: struct.pack("<QIII", self._date_us(), self._age_ms(), 1024, 20),
        }[path]

    def _use_memory(self, opcode, tag, argument, paths):
        if opcode == 3:
            if not (log := self.logs.get(*struct.unpack("<I", argument))):
                return 404
            self._sending = self.spawn(self._send(tag, log.data))
        elif opcode == 5:
            self.on_erase()
            self.logs, self._appendable = {}, None
        elif opcode == 6:
            assert TIME in paths
            self.paths = paths
        else:
            assert argument == b"\3"
            if self._is_full:
                return 507
            self.start_log(self.paths)
        return 200

    async def _send(self, tag, data):
        began_s = time.monotonic()
        for number, at in enumerate([*range(0, len(data), _PIECE), len(data)]):
            await asyncio.sleep(began_s + at / self.bytes_per_s - time.monotonic())
            self.pieces += 1
            if not self.loses_piece(self.pieces):
                head = struct.pack("<BBI", 2 + number % 2, tag, at)
                self.notify(movesense.DATA, head + data[at : at + _PIECE])
        self._sending, self._tired = None, self.tires
