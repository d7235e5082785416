"""Sample messages with a field or a few bytes changed, and what must hold for each."""

import json
import random
import struct
import zlib

import numpy as np

from breathline.reporting import write_report
from bus.messages import payload
from bus.messages.records import NS, Batch, Block, Channel, Event, Packet
from bus.plumbing.errors import NewerFormatError
from pipeline.batch.verify import verify
from storage.archive.reading.reader import Archive
from storage.archive.writing.writer import ArchiveWriter

START_NS = 1_800_000_000 * NS
STREAM = "ab" * 16
_HEAD = struct.Struct("<qBBII")
_WILD = [
    *(0, -1, 1, 2**31, 2**63 - 1, 2**63, -(2**63), 10**400, 1e300, -1e300, 1e-300, 5e-324, 1e15),
    *(float("nan"), float("inf"), 7e9, 7 * 10**18, None, True, [], {}, [[]], "", " ", "1e999"),
    *("x" * 1001, "x" * 81, "\0", "\ud800", "../..", "a/b", "=1+1", "\x1b[2J", "gap", "roster"),
    *("alert", "out", "raised", "max_heart_rate", "temperature", "ppg", "zz"),
]


def ordinary():
    ppg, heat = Channel("ppg", "ppg", 25.0), Channel("temperature", "temperature", 1.0, "degC", 0.1)
    return payload.encode(
        STREAM,
        1,
        Batch(
            START_NS + 40 * NS,
            (Block.even(ppg, START_NS, np.arange(1000)), Block.even(heat, START_NS, [330] * 40)),
            (
                Event(START_NS + NS, "marker", "run", "a", "", 20.0, 6.0),
                Event(START_NS + 2 * NS, "gap", "link lost", "ppg", "", 1.0),
                Event(START_NS, "roster", "Maximum", "max_heart_rate", value=190.0),
            ),
            (Packet(START_NS, "a device", "2a37", b"\1\2", "short"),),
        ),
    )


def with_fields(message, change):
    """`change` gets the channels, the events and the packets, as lists to alter."""
    body = zlib.decompress(message[30:])
    until_ns, kind, blocks, first, second = _HEAD.unpack_from(body)
    at = _HEAD.size + first
    channels, extras = json.loads(body[_HEAD.size : at]), json.loads(body[at : at + second])
    change(channels, *extras)
    parts = [json.dumps(part).encode() for part in (channels, extras)]
    head = _HEAD.pack(until_ns, kind, blocks, *map(len, parts))
    return message[:30] + zlib.compress(head + b"".join(parts) + body[at + second :])


def changed(seed):
    chance, message = random.Random(seed), ordinary()

    def change_fields(*lists):
        for _ in range(chance.randint(1, 3)):
            fields = chance.choice(chance.choice(lists))
            fields[chance.randrange(len(fields))] = chance.choice(_WILD)

    def change_bytes(data):
        at = chance.randrange(chance.choice([30, len(data)]))
        return data[:at] + chance.randbytes(size := chance.randint(1, 8)) + data[at + size :]

    way = chance.random()
    if way < 0.7:
        return with_fields(message, change_fields)
    if way < 0.9:
        return message[:30] + zlib.compress(change_bytes(zlib.decompress(message[30:])))
    return change_bytes(message)


def decoded(message):
    """None if it is refused, which is the only way in which decoding may fail."""
    try:
        return payload.decode(message, on_refused=lambda why: None)
    except (payload.PayloadError, NewerFormatError):
        return None


def check(folder, seed):
    """What is let in can be sent again, stored, verified and reported."""
    if (batch := decoded(message := changed(seed))) is None:
        return
    assert payload.decode(payload.encode(STREAM, 1, batch)).events == batch.events
    nodes = [{"type": "window"}, {"type": "temperature"}]
    writer = ArchiveWriter(folder / "day", settings={"graph": {"node": nodes}})
    writer.journal.append(
        [("S", message)], links={"S": {"stream": STREAM, "seq": 1, "ended": True}}
    )
    writer.release()
    verdict = verify(folder / "day")
    assert (verdict.faults, verdict.losses, verdict.samples) == ([], [], {"S": batch.samples})
    write_report(Archive(folder / "day"), folder / "day.html", folder / "day.csv")
