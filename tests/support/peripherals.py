"""Devices for the BlueZ stand-in and for pseudo-terminals. Each keeps the values that it sent."""

import asyncio
import contextlib
import struct
import threading
import time
from collections import defaultdict

import numpy as np

from bus.messages.records import NS, Channel
from gateway.devices import (
    berrymed,
    bioharness,
    core,
    heart_rate,
    movesense,
    open_pack,
    pc60fw,
    polar,
)
from gateway.devices import pulse_oximeter as plx
from gateway.devices import thermometer as temp
from gateway.devices.decoder import sig_uuid
from gateway.devices.sig import BATTERY_LEVEL, REVISIONS


def polar_frame(measurement, end_ns, frame_type, payload):
    return struct.pack("<BQB", measurement, end_ns, frame_type) + payload


def plain(samples, size):
    return b"".join(int(v).to_bytes(size, "little", signed=True) for v in np.ravel(samples))


def deltas(samples, size, per_block=20):
    payload, steps = plain(samples[0], size), np.diff(samples, axis=0)
    for at in range(0, len(steps), per_block):
        block = steps[at : at + per_block]
        width = int(np.abs(block).max()).bit_length() + 1
        packed = sum((int(v) % (1 << width)) << n * width for n, v in enumerate(block.ravel()))
        payload += bytes([width, len(block)])
        payload += packed.to_bytes((width * block.size + 7) // 8, "little")
    return payload


def berrymed_frame(pleth, spo2=97, pulse=72, flags=0):
    return bytes([0x85, pleth, 5 | flags | (pulse & 0x80) >> 1, pulse & 0x7F, spo2])


def nonin_frame(index, pleth, data_format=2, spo2=97, pulse=140, status=0):
    number = index % 25
    value = {0: pulse >> 7, 1: pulse & 0x7F, 2: spo2, 8: 55, 20: 55}.get(number, 0)
    status |= 0x80 | (number == 0)
    head = [1, status, pleth] if data_format == 2 else [status, pleth >> 8, pleth & 0xFF]
    return bytes([*head, value, (sum(head) + value) & 0xFF])


def bluesentry_record(counter, inputs):
    return ("-" + " ".join(f"{value:04X}" for value in (counter, *inputs)) + " \n\r").encode()


def bioharness_message(message_id, number, body, step_ms):
    """Message `number` of a stream that began 2 s before the end of a year."""
    day, time_ms = divmod(86_398_000 + number * step_ms, 86_400_000)
    date = (2027, 1, 1) if day else (2026, 12, 31)
    return bioharness.framed(message_id, struct.pack("<BHBBI", number % 256, *date, time_ms) + body)


def ten_bits(values):
    packed = sum(int(value) << 10 * n for n, value in enumerate(values))
    return packed.to_bytes((10 * len(values) + 7) // 8, "little")


def bioharness_summary(version=2, heart_rate=82, core_tenths=372, status=0):
    body = bytearray(b"\xff" * 71)
    struct.pack_into("<BHH", body, 9, version, heart_rate, 150)
    if version == 2:
        struct.pack_into("<h", body, 14, -0x8000)
        struct.pack_into("<H3xH", body, 56, status, core_tenths)
    else:
        struct.pack_into("<H3xB", body, 32, status, core_tenths & 0xFF)
    body[24 if version == 2 else 20] = 57
    return bytes(body[9:])


class Peripheral:
    """The stand-in gives it `notify`, `spawn` and `hang_up` on each connection."""

    profile = name = ""
    advertised = characteristics = ()
    control_points = ()  # that refuse a write from a host that has not subscribed
    # Ways to be difficult: set them on an instance before the stand-in starts.
    discovery_s = 0.0  # from the link to its services
    hangs_up_s = None  # on a link that has no bond by then
    can_pair = True
    unguarded = (heart_rate.MEASUREMENT,)  # what needs no bond even if the rest does
    other_subscribers = 0  # programs that listen as well
    lag_s = None  # a function from the link's age to how late a packet comes

    def __init__(self, number=1, mtu=247, paired=True):
        self.address = f"A0:9E:1A:00:00:{number:02X}"
        self.mtu, self.needs_bond = mtu, not paired
        self.keys = set()  # the adapters that it has a bond with
        self.service_data, self.connections = {}, 0
        self.in_range, self.muted = True, False
        self.values = {BATTERY_LEVEL: b"\x3a", REVISIONS[0]: b"3.1.1\0"}
        self.sent = defaultdict(list)
        self.booted_s = time.monotonic()

    @property
    def settings(self):
        return {"profile": self.profile, "address": self.address}

    def every(self, period_s, send):
        """Call `send` with the number of each period since power-on, as that period ends."""

        async def stream():
            number = int((time.monotonic() - self.booted_s) / period_s) + 1
            while True:
                await asyncio.sleep(self.booted_s + (number + 1) * period_s - time.monotonic())
                if not self.muted:
                    send(number)
                number += 1

        return self.spawn(stream())

    def ramp(self, channel, first, count, top):
        values = [1 + index % top for index in range(first, first + count)]
        self.sent[channel] += values
        return values

    def subscribed(self, uuid):
        if uuid == self.characteristics[0]:
            self.every(self.period_s, self.send)

    def written(self, uuid, data):
        pass

    def disconnected(self):
        pass


class Strap(Peripheral):
    profile, name, period_s = "heart-rate", "Strap 7", 1.0
    advertised, characteristics = (sig_uuid(0x180D),), (heart_rate.MEASUREMENT,)

    def send(self, number):
        self.sent["heart_rate"].append(120)
        self.sent["beat_interval"] += [500.0, 500.0]
        self.notify(heart_rate.MEASUREMENT, struct.pack("<BBHH", 0x16, 120, 512, 512))


class Oximeter(Peripheral):
    profile, name, period_s = "pulse-oximeter", "Oxi", 0.5
    advertised, characteristics = (sig_uuid(0x1822),), (plx.CONTINUOUS,)

    def send(self, number):
        (spo2,) = self.ramp("spo2", number, 1, 100)
        self.notify(plx.CONTINUOUS, struct.pack("<BHH", 0, spo2, 70))


class Thermometer(Peripheral):
    profile, name, period_s = "thermometer", "Thermo", 1.0
    advertised, characteristics = (sig_uuid(0x1809),), (temp.MEASUREMENT,)

    def send(self, number):
        self.sent["temperature"].append(37.6)
        self.notify(temp.MEASUREMENT, bytes.fromhex("00b00e00fe"))


class BerryMed(Peripheral):
    profile, name, period_s = "berrymed", "BerryMed", 0.04
    characteristics = (berrymed.DATA, berrymed.COMMANDS)
    five_bytes = False  # it wakes in its other mode

    def written(self, uuid, data):
        self.five_bytes = data == b"\xe0"

    def send(self, number):
        if not self.five_bytes:
            self.notify(berrymed.DATA, b"\xff\xaa" + bytes(18))
            return
        frames = map(berrymed_frame, self.ramp("ppg", 4 * number, 4, 100))
        self.notify(berrymed.DATA, b"".join(frames))


class Pc60fw(Peripheral):
    profile, name, period_s = "pc60fw", "PC-60F_SN123456", 0.1
    characteristics = (pc60fw.DATA, pc60fw.COMMANDS)

    def send(self, number):
        message = pc60fw.framed(pc60fw.WAVE + bytes(self.ramp("ppg", 5 * number, 5, 127)))
        self.notify(pc60fw.DATA, message[:7])
        self.notify(pc60fw.DATA, message[7:])


class OpenPack(Peripheral):
    profile, name, period_s = "open-pack", "Pack", 0.2
    advertised, characteristics = (open_pack.SERVICE,), (open_pack.DATA,)

    def __init__(self, number=1, mtu=23):
        super().__init__(number, mtu)
        channels = [Channel("ppg", "ppg", 100), Channel("temperature", "temperature", 0, "degC")]
        self.transmitter = open_pack.Transmitter(channels, ["s16", "f32"], mtu)
        self.values[open_pack.DESCRIPTION] = self.transmitter.description

    def send(self, number):
        wave = np.array(self.ramp("ppg", 20 * number, 20, 30000), float)
        warmth = np.array(self.ramp("temperature", number, 1, 40), float)
        at_ns = number * NS // 5
        for packet in self.transmitter.packets([(0, at_ns, wave), (1, at_ns + NS // 10, warmth)]):
            self.notify(open_pack.DATA, packet)


class H10(Strap):
    profile, name = "polar-h10", "Polar H10 0A1B2C3D"
    characteristics = (heart_rate.MEASUREMENT, polar.CONTROL, polar.DATA)
    control_points = (polar.CONTROL,)
    # By measurement: settings offered, the only start request accepted, and the reply's tail.
    offers = {  # noqa: RUF012
        0: ("0001820001010e00", "0001820001010e00", "01"),
        2: ("0004190032006400c800010110000203020004000800", "000132000101100002010800", "01"),
    }

    def __init__(self, number=1, mtu=247, paired=True, stuck=()):
        super().__init__(number, mtu, paired)
        self.running = dict.fromkeys(stuck)  # as if a killed program had left them on
        self.commands = []
        self.deaf_s = self.warming_s = 0.0  # before its first reply; before a stream's first data

    def disconnected(self):
        self.running = {}

    def written(self, uuid, data):
        async def answer_late(delay_s):
            await asyncio.sleep(delay_s)
            self.answer(uuid, data)

        if delay_s := self.deaf_s * (data == bytes([polar.GET_SETTINGS, 0])):
            self.spawn(answer_late(delay_s))
        else:
            self.answer(uuid, data)

    def answer(self, uuid, data):
        opcode, measurement = data[:2]
        self.commands.append((opcode, measurement))
        offered, request, started = self.offers[measurement]
        status, tail = 0, offered if opcode == polar.GET_SETTINGS else ""
        if opcode == polar.STOP:
            if task := self.running.pop(measurement, None):
                task.cancel()
        elif opcode == polar.START:
            small = (self.mtu or 247) < 232
            status = (
                6 if measurement in self.running else 10 * small or 5 * (data[2:].hex() != request)
            )
            if not status:
                tail, self.running[measurement] = started, self.begin(measurement)
        self.notify(uuid, bytes([0xF0, opcode, measurement, status, 0]) + bytes.fromhex(tail))

    def begin(self, measurement):
        if measurement == 0:
            return self.frames(0, "ecg", 130, 73, lambda v: (0x00, plain(v, 3)))
        return self.frames(2, "acc_x", 50, 36, lambda v: (0x01, plain(np.repeat(v, 3), 2)))

    def frames(self, measurement, channel, rate_hz, count, encode):
        ready_s = time.monotonic() + self.warming_s

        def send(number):
            if time.monotonic() < ready_s:
                return
            values = np.array(self.ramp(channel, number * count, count, 4000))
            end_ns = 599616000 * NS + round((number + 1) * count * NS / rate_hz)
            self.notify(polar.DATA, polar_frame(measurement, end_ns, *encode(values)))

        return self.every(count / rate_hz, send)


class Verity(H10):
    """With the firmware that announces 135 Hz and delivers 55."""

    profile, name = "polar-verity", "Polar Sense 0A1B2C3D"
    offers = {  # noqa: RUF012
        1: ("0001870001011600040104", "0001870001011600040104", ""),
        2: ("000134000101100002010800040103", "000134000101100002010800040103", "050140da7f39"),
    }

    recording = frozenset()  # the types that another program has it record
    status_reply = 0  # 1 from firmware that cannot record

    def answer(self, uuid, data):
        if data == b"\5":
            types = [m | 0x40 * (m in self.running) | 0x80 * (m in self.recording) for m in (1, 2)]
            self.notify(uuid, bytes([0xF0, 5, 0xFF, self.status_reply, 0, *types]))
        elif data[0] == polar.START and data[1] in self.recording:
            self.notify(uuid, bytes([0xF0, *data[:2], 6]))
        else:
            if data[0] == polar.STOP:
                self.recording -= {data[1]}
            super().answer(uuid, data)

    def begin(self, measurement):
        if measurement == 1:
            return self.frames(1, "ppg", 55, 40, lambda v: (0x80, deltas(np.c_[v, v, v, -v], 3)))
        return self.frames(2, "acc_x", 52, 50, lambda v: (0x80, deltas(np.c_[v, v, -v], 2)))


class Movesense(Peripheral):
    """It loses its answer to the first command, and splits accelerometer bodies in mid-sample."""

    profile, name = "movesense", "Movesense 230130000123"
    characteristics = (movesense.DATA, movesense.COMMANDS)
    jammed = False  # it answers 429 until it is rebooted

    def __init__(self, number=1, stuck=()):
        super().__init__(number)
        self.running, self.commands = dict.fromkeys(stuck), []

    def subscribed(self, uuid):
        pass

    def written(self, uuid, data):
        opcode, tag, path = data[0], data[1], data[2:].decode()
        self.commands.append((opcode, tag))
        streams = {
            "/Meas/ECG/200\0": (0.08, self.ecg),
            "/Meas/Acc/52\0": (4 / 52, self.acc),
            "/Meas/HR\0": (0.5, self.beat),
        }
        status = 200
        if (opcode, data[2:]) == (7, b"\5"):
            status, self.jammed, self.running = 202, False, {}
            asyncio.get_running_loop().call_soon(self.hang_up)
        elif self.jammed:
            status = 429
        elif opcode == movesense.STOP:
            if task := self.running.pop(tag, None):
                task.cancel()
        elif tag in self.running or path not in streams:
            status = 409 if tag in self.running else 404
        else:
            period_s, body = streams[path]
            self.running[tag] = self.every(period_s, lambda n: self.send_body(tag, body(n)))
        if len(self.commands) > 1:
            self.notify(movesense.DATA, struct.pack("<BBH", 1, tag, status))

    def send_body(self, tag, body):
        cut = 30 if len(body) == 52 else len(body)
        self.notify(movesense.DATA, bytes([2, tag]) + body[:cut])
        if body[cut:]:
            self.notify(movesense.DATA, bytes([3, tag]) + body[cut:])

    def ecg(self, number):
        return struct.pack("<I16i", 80 * number, *self.ramp("ecg", 16 * number, 16, 4000))

    def acc(self, number):
        values = np.repeat(self.ramp("acc_z", 4 * number, 4, 15), 3)
        return struct.pack("<I12f", round(number * 4000 / 52), *values)

    def beat(self, number):
        self.sent["heart_rate"].append(120)
        self.sent["beat_interval"].append(500)
        return struct.pack("<fH", 120, 500)


class Core(Peripheral):
    profile, name, period_s = "core", "CORE 4F21", 1.0
    advertised = (sig_uuid(0x1809),)
    characteristics = (core.MEASUREMENT, core.CONTROL, temp.MEASUREMENT)
    control_points = (core.CONTROL,)
    heart_rate = None

    def written(self, uuid, data):
        self.heart_rate = data[1] if data[1:] else None
        self.notify(core.CONTROL, bytes([0x80, data[0], 1]))

    def send(self, number):
        hundredths = 3700 + number % 100
        self.sent["core_temperature"].append(hundredths / 100)
        self.sent["temperature"].append(34.5)
        packet = struct.pack("<BhhhBB", 0x17, hundredths, 3450, 0, 0x13, self.heart_rate or 0)
        self.notify(core.MEASUREMENT, packet)


class BioHarness(Peripheral):
    """On a pseudo-terminal. It sends what is switched on, while the host gives signs of life."""

    profile = "bioharness"

    def __init__(self, port):
        super().__init__()
        self.address, self._port = str(port.path), port
        self.on, self._read, self._life_s = {}, 0, 0.0  # the next message's number, by command
        self._streams = {
            0x15: (0x21, 1008, lambda n: ten_bits(self.ramp("resp", 18 * n, 18, 1000))),
            0x16: (0x22, 252, lambda n: ten_bits(self.ramp("ecg", 63 * n, 63, 1000))),
            0x19: (0x24, 1008, lambda n: struct.pack("<18h", *[504] * 9, *[-504] * 9)),
            0x1E: (
                0x25,
                400,
                lambda n: ten_bits(np.repeat(self.ramp("acc_y", n * 20, 20, 999), 3)),
            ),
            0xBD: (0x2B, 1000, lambda n: bioharness_summary()),
        }

    @contextlib.contextmanager
    def playing(self):
        def play():
            while not stop.wait(0.02):
                self._turn(time.monotonic())
            self._turn(time.monotonic())

        stop, thread = threading.Event(), threading.Thread(target=play)
        thread.start()
        try:
            yield self
        finally:
            stop.set()
            thread.join()

    def _turn(self, now_s):
        age_ms = (now_s - self.booted_s) * 1000
        while len(heard := self._port.listen()[self._read :]) >= 5:
            command, payload = heard[1], heard[3 : 3 + heard[2]]
            assert heard.startswith(bioharness.framed(command, payload))
            self._read += len(payload) + 5
            if command == 0x23:
                self._life_s = now_s
                continue
            self.on.pop(command, None)
            if any(payload):
                self.on[command] = int(age_ms / self._streams[command][1])
            self._port.write(bioharness.framed(command, last=0x06))
        for command, number in self.on.items():
            message_id, step_ms, body = self._streams[command]
            if age_ms >= (number + 1) * step_ms and now_s - self._life_s < 10:
                self.on[command] += 1
                self._port.write(bioharness_message(message_id, number, body(number), step_ms))
