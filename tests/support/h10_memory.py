"""An H10 that records, with a file service as unkind as its maker and its users report.

It shares no code with the product's side of the protocol. It lives in the test's process, and
serves a gateway there or in another one alike.
"""

import asyncio
import struct
import time
from dataclasses import dataclass

import numpy as np

from gateway.devices import heart_rate, polar
from tests.support.peripherals import H10

PRIVATE = b"the owner's name and the bonds' keys"
GET, REMOVE = 0, 3
PREPARE, START, STOP, STATUS = 13, 14, 15, 16


def number(value):
    groups = [value >> shift & 0x7F for shift in range(0, max(value.bit_length(), 1), 7)]
    return bytes(group | 0x80 for group in groups[:-1]) + bytes(groups[-1:])


def chunk(field, data):
    return number(field * 8 + 2) + number(len(data)) + data


def sample_file(intervals_ms, without_sensor=()):
    spans = (chunk(3, b"\x08" + number(a) + b"\x10" + number(b)) for a, b in without_sensor)
    packed = b"".join(number(int(ms)) for ms in intervals_ms)
    return chunk(1, b"\x18\x01") + b"".join(spans) + chunk(28, chunk(1, packed))


@dataclass
class Slot:
    name: bytes
    began_s: float
    file: bytes | None = None  # once it has stopped


class RecordingH10(H10):
    """`measured_ms()` has all its intervals, heard or not. Call `check()` at the end of a test.

    A test is quick with a low `mean_ms`, and `fragile_s` shortened along with the product's wait.
    """

    characteristics = (*H10.characteristics, polar.FILES, polar.DEVICE_NOTICES, polar.HOST_NOTICES)
    control_points = (*H10.control_points, polar.FILES)
    trusted_only = (polar.FILES, polar.DEVICE_NOTICES, polar.HOST_NOTICES)
    fragile_s = 120.0  # stopped sooner, it never records again
    off_strap_s = 45.0  # then it hangs up
    run_packets = 20  # a file comes in runs of this many, each ending "last"
    pause_s = 0.08  # between a file's packets: 3 kB/s

    def __init__(self, number=1, mtu=247, paired=True, mean_ms=500, step_ms=25):
        super().__init__(number, mtu, paired)
        self.slot, self.bricked, self.worn = None, False, True
        self.requests = []  # each query's number, or a file operation's command and path
        self.faults = []  # what no host may do
        self.refusals = {}  # by query, GET of the file, or REMOVE: the codes of its next answers
        self.loses = lambda count: False  # whether this packet of a file is lost, over all files
        self.edit = sample_file  # makes the file from its intervals
        self.file_packets = 0
        self._rng, self._mean_ms, self._step_ms = np.random.default_rng(number), mean_ms, step_ms
        self._intervals_ms, self._ends_s = [mean_ms], [self.booted_s]
        self._message, self._count, self._notices, self._sending = b"", 0, [], None

    @property
    def settings(self):
        return {**super().settings, "stored": True}

    def measured_ms(self, since_s=0.0, until_s=None):
        """In order and in whole ms, as stored. Live ones are up to 1 ms less."""
        until_s = until_s or time.monotonic()
        while self._ends_s[-1] < until_s:
            off_ms = 0.7 * (self._intervals_ms[-1] - self._mean_ms)
            off_ms = np.clip(off_ms + self._rng.normal(0, self._step_ms), -0.3 * self._mean_ms, 300)
            self._intervals_ms.append(round(self._mean_ms + off_ms))
            self._ends_s.append(self._ends_s[-1] + self._intervals_ms[-1] / 1000)
        first, end = np.searchsorted(self._ends_s, [since_s, until_s])
        return self._intervals_ms[first:end]

    def hold(self, name, age_s=0.0, file=None):
        """Another program's recording: one that has run for `age_s`, or a stopped one's file."""
        self.slot = Slot(name, time.monotonic() - age_s, file)

    def take_off(self):
        """On the stand-in's thread, while it is connected. Set `worn` and `in_range` to undo it."""

        async def fall_asleep():
            await asyncio.sleep(self.off_strap_s)
            if not self.worn:
                self.in_range = False
                self.hang_up()

        self.worn = False
        self.spawn(fall_asleep())

    def check(self):
        assert not self.faults
        assert not self.bricked

    def send(self, number):
        since_s = self.booted_s + number * self.period_s
        intervals_ms = self.measured_ms(since_s, self.booted_s + (number + 1) * self.period_s)
        if not self.worn:
            self.notify(heart_rate.MEASUREMENT, b"\x04\x00")
            return
        ticks, rate = [int(ms * 1.024) for ms in intervals_ms], round(60_000 / self._mean_ms)
        self.sent["heart_rate"].append(rate)
        self.sent["beat_interval"] += [tick / 1.024 for tick in ticks]
        packet = struct.pack(f"<BB{len(ticks)}H", 0x16, min(rate, 254), *ticks)
        self.notify(heart_rate.MEASUREMENT, packet)

    def disconnected(self):
        super().disconnected()
        self._message, self._count, self._notices, self._sending = b"", 0, [], None

    def written(self, uuid, data):
        if uuid == polar.HOST_NOTICES:
            if data.hex() not in ("0208", "0200", "02010801", "0209"):
                self.faults.append(f"notice {data.hex()}")
            self._notices.append(data[1])
        elif uuid != polar.FILES:
            super().written(uuid, data)
        elif data == bytes(3):
            self._message, self._count = b"", 0
            if self._sending:  # a few more packets are on their way
                asyncio.get_running_loop().call_later(0.03, self._sending.cancel)
        elif (
            data[0] & 0xF1 != self._count % 16 << 4 | (self._count > 0)
            or len(data) > self._room + 1
        ):
            self.faults.append(f"packet {data.hex()}")
            self.hang_up()
        elif data[0] & 6 == 6:
            self._message, self._count = self._message + data[1:], self._count + 1
        else:
            message, self._message, self._count = self._message + data[1:], b"", 0
            self._request(message)

    @property
    def _room(self):
        return (self.mtu or 247) - 4

    def _request(self, message):
        (head,), body = struct.unpack_from("<H", message), message[2:]
        if head & 0x8000:
            kind, path = head & 0x7FFF, b""
            self.requests.append(kind)
        else:
            kind, path = body[1], body[4:]
            self.requests.append((kind, path))
            if head != len(body) or body != bytes([8, kind]) + chunk(2, path):
                self.faults.append(f"operation {message.hex()}")
        if self._sending and not self._sending.done():
            return  # it goes on with the last answer
        if self.refusals.get(kind) and not path.endswith(b"/"):
            answer = self.refusals[kind].pop(0)
        else:
            answer = self._query(kind, body) if head & 0x8000 else self._operate(kind, path)
        if isinstance(answer, int):
            self.notify(polar.FILES, struct.pack("<BH", 0, answer))
        elif answer is not None:
            self._sending = self.spawn(self._send(answer, path.endswith(b".BPB")))

    def _query(self, query, body):
        slot, now_s = self.slot, time.monotonic()
        running = bool(slot and slot.file is None)
        if query == PREPARE:
            return 0
        if query == STATUS:
            return bytes([8, running]) + chunk(2, slot.name if slot else b"")
        if query == START and body[:7] == bytes.fromhex("0810120218011a"):
            if slot or self._notices[-2:] != [8, 0]:
                return 106
            self.slot = Slot(body[8:], now_s)
            return 0
        if query == STOP:
            if not running:
                return 106
            self.bricked = now_s - slot.began_s < self.fragile_s
            slot.file = self.edit(self.measured_ms(slot.began_s))
            return 0
        self.faults.append(f"query {query} {body.hex()}")
        return 201

    def _operate(self, command, path):
        slot = self.slot
        if (command, path) == (GET, b"/"):
            entries = [(b"DEVICE.BPB", len(PRIVATE)), (b"U/", 0), (b"../", 0), (b"U/0/", 0)]
            return _listing(entries + ([(slot.name + b"/", 0)] if slot else []))
        if (command, path) == (GET, b"/U/"):
            return _listing([(b"0/", 0), (b"USERID.BPB", len(PRIVATE))])
        if not slot or path.removesuffix(b"SAMPLES.BPB") != b"/%b/" % slot.name:
            self.faults.append(f"command {command} on {path}")
            return PRIVATE
        if self.bricked:
            return 103
        if (command, path[-1:]) == (GET, b"/"):
            return _listing([(b"SAMPLES.BPB", len(slot.file or b""))])
        if slot.file is None:
            return 106
        if command == GET:
            return slot.file
        if command != REMOVE or path.endswith(b"/"):
            self.faults.append(f"command {command} on {path}")
        self.slot = None
        return 0

    async def _send(self, data, is_file):
        parts = [data[at : at + self._room] for at in range(0, len(data), self._room)] or [b""]
        for at, part in enumerate(parts):
            count = at % self.run_packets if is_file else at
            last = at == len(parts) - 1 or (is_file and count == self.run_packets - 1)
            if is_file:
                await asyncio.sleep(self.pause_s)
                self.file_packets += 1
            if not (is_file and self.loses(self.file_packets)):
                head = count % 16 << 4 | (2 if last else 6) | (count > 0)
                self.notify(polar.FILES, bytes([head]) + part)


def _listing(entries):
    return b"".join(chunk(1, chunk(1, name) + b"\x10" + number(size)) for name, size in entries)
