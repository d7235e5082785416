"""Seeded damage to what an H10's file service sends, for the tests and the fuzzer."""

import contextlib
import random

import numpy as np

from gateway.devices.decoder import PacketError
from gateway.memory.beats import BeatHole, BeatHoles
from gateway.memory.polar import messages
from gateway.memory.polar.packets import Answer, split
from gateway.memory.polar.protobuf import Message
from tests.support.h10_memory import chunk, sample_file


def damaged(rng, data):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        at = rng.randint(0, len(data))
        new = rng.choice([rng.randbytes(rng.randint(0, 4)), b"\xff" * rng.randint(1, 12), b"/../"])
        data[at : at + rng.choice([0, 1, 1, 3, 999])] = new
    return bytes(data)


def check_packets(seed):
    """A file comes whole or not at all, whichever packets are lost or doubled."""
    rng = random.Random(seed)
    runs = [rng.randbytes(rng.randint(8, 700)) for _ in range(rng.randint(1, 3))]
    file, mtu = b"".join(runs), rng.choice([23, 64, 247])
    packets = [packet for run in runs for packet in split(run, mtu)]
    at, lost = rng.randrange(len(packets)), rng.choice([0, 0, 1, 2, 16])
    answer = Answer(len(file))
    for packet in packets[:at] + packets[at + lost :]:
        for _ in range(rng.randint(1, 2)):
            answer.add(packet)
    assert (answer.code == 0) == (not lost)
    assert lost or answer.data == file
    wild = Answer(size := rng.choice([None, 0, 40]))
    for _ in range(20):
        wild.add(rng.randbytes(rng.randint(0, 20)))
    assert wild.code != 0 or size in (None, len(wild.data))


def check_listing(seed):
    """No name leads to any path but a recording's file."""
    rng = random.Random(seed)
    names = [damaged(rng, rng.choice([b"A/", b"../", b"U/0/", b"./", b"/"])) for _ in range(4)]
    listing = b"".join(chunk(1, chunk(1, name) + b"\x10\x05") for name in names)
    listing = damaged(rng, listing) if seed % 2 else listing
    with contextlib.suppress(PacketError):
        messages.read_status(listing)
        messages.read_size(listing)
        for folder in messages.read_folders(listing):
            for request in (folder.get(), folder.remove()):
                root, name, file = Message(request[2:]).last(2, b"").split(b"/")
                assert (root, file) == (b"", b"SAMPLES.BPB")
                assert name not in (b"", b".", b"..") and b"\0" not in name


def check_file(seed):
    """A whole file reads back, and a damaged one gives nothing absurd to a hole."""
    rng = random.Random(seed)
    values = [rng.randint(300, 1200) for _ in range(90)]
    assert messages.read_intervals(sample_file(values)).tolist() == values
    file = sample_file(values, [(rng.getrandbits(66), rng.getrandbits(rng.choice([5, 66])))])
    holes, end_ns = BeatHoles(), sum(values[30:61]) * 10**6
    holes.holes = [BeatHole(0, end_ns, values[:30], values[60:])]
    at = rng.randrange(len(file))
    file = damaged(rng, file) if seed % 2 else file[:at] + rng.randbytes(1) + file[at + 1 :]
    with contextlib.suppress(PacketError):
        for block in holes.place(messages.read_intervals(file)):
            assert (np.diff([0, *block.time_ns, end_ns]) > 0).all()
            assert block.values.min() >= 150
            assert abs(block.values.sum() - sum(values[30:60])) < 1600


CHECKS = {"packets": check_packets, "listing": check_listing, "file": check_file}
