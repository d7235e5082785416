"""The binary payload of the `samples` topic. docs/reference/topics.md gives the layout."""

import json
import math
import struct
import zlib
from collections.abc import Callable
from dataclasses import astuple, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from pydantic import ConfigDict, TypeAdapter

from bus.messages.records import KINDS, NS, Batch, Block, Channel, Event, Packet, extremes
from bus.plumbing import limits
from bus.plumbing.errors import NewerFormatError
from bus.plumbing.names import check_name

PAYLOAD_VERSION = 1

_MAGIC = b"BLSM"
_ENVELOPE = struct.Struct("<4sBB16sQ")  # magic, version, flags, stream, sequence number
_HEAD = struct.Struct("<qBBII")  # until, value type, blocks, bytes of channels, bytes of extras
_FLAGS_AT = 5
_FINAL, _URGENT, _UNSTORED, _FILLED = 1, 2, 4, 8
_VALUE_TYPES = (np.dtype("<i2"), np.dtype("<i4"), np.dtype("<f8"))

_FINITE = ConfigDict(allow_inf_nan=False)
_CHANNELS = TypeAdapter(list[tuple[str, Any, float, str, float, float, str]], config=_FINITE)
_EXTRAS = TypeAdapter(
    tuple[
        list[tuple[int, str, str, str, str, float | None, float | None]],
        list[tuple[int, str, str, str, str]],
    ]
)
_MAX_SEQ = 2**62 - 1  # the most that an ack can confirm
_MAX_VALUE = 1e15  # of an event; whole numbers are still exact
_MAX_WORD_CHARS = 40  # of an event's kind or state


class PayloadError(ValueError):
    """The payload is malformed or beyond a limit."""


class Envelope(NamedTuple):
    """What can be read without unpacking the samples."""

    stream: str  # 32 hex digits; one run of sequence numbers from one outbox
    seq: int  # from 1
    final: bool  # the pack has stopped
    urgent: bool  # the gateway is waiting: confirm at once
    unstored: bool = False  # the outbox lacks it, so a restarted gateway may use its number again
    filled: bool = False  # its samples are from a device's memory, and lie in earlier gaps


def encode(stream: str, seq: int, batch: Batch, final: bool = False, filled: bool = False) -> bytes:
    """Raises PayloadError for a batch that `decode` would refuse."""
    blocks = [block for block in batch.blocks if len(block.values)]
    channels = _pack_channels(tuple(block.channel for block in blocks))
    counts = [len(block.values) for block in blocks]
    times = np.concatenate([np.empty(0, np.int64), *(block.time_ns for block in blocks)])
    values = np.concatenate([np.empty(0), *(block.values for block in blocks)])
    largest = _largest(values)
    _check(batch, times, largest)
    value_type, narrow = _narrowest(values, largest)
    steps = times.copy()
    steps[1:] -= times[:-1]
    extras = _pack_extras(batch)
    body = b"".join(
        (
            _HEAD.pack(batch.until_ns, value_type, len(blocks), len(channels), len(extras)),
            channels,
            extras,
            struct.pack(f"<{len(counts)}I", *counts),
            steps.astype("<i8", copy=False).tobytes(),
            narrow.tobytes(),
        )
    )
    flags = _FINAL * final | _FILLED * filled
    envelope = _ENVELOPE.pack(_MAGIC, PAYLOAD_VERSION, flags, bytes.fromhex(stream), seq)
    payload = envelope + zlib.compress(body, 1)
    if len(body) > limits.MAX_UNPACKED_BYTES or len(payload) > limits.MAX_MESSAGE_BYTES:
        raise PayloadError("the message is too large")
    return payload


def urgent(payload: bytes) -> bytes:
    return _flagged(payload, _URGENT)


def unstored(payload: bytes) -> bytes:
    return _flagged(payload, _UNSTORED)


def _flagged(payload: bytes, flag: int) -> bytes:
    return payload[:_FLAGS_AT] + bytes([payload[_FLAGS_AT] | flag]) + payload[_FLAGS_AT + 1 :]


def envelope_of(payload: bytes) -> Envelope:
    if len(payload) > limits.MAX_MESSAGE_BYTES:
        raise PayloadError(f"the message is over {limits.MAX_MESSAGE_BYTES} bytes")
    if payload[:4] == _MAGIC and len(payload) > 4 and payload[4] > PAYLOAD_VERSION:
        raise NewerFormatError("The gateway's payload", payload[4], PAYLOAD_VERSION)
    if len(payload) < _ENVELOPE.size or payload[:4] != _MAGIC or not payload[4]:
        raise PayloadError("it is not a Breathline payload")
    _, _, flags, stream, seq = _ENVELOPE.unpack_from(payload)
    if not 1 <= seq <= _MAX_SEQ:
        raise PayloadError("its sequence number is out of range")
    return Envelope(
        stream.hex(),
        seq,
        bool(flags & _FINAL),
        bool(flags & _URGENT),
        bool(flags & _UNSTORED),
        bool(flags & _FILLED),
    )


def promise_of(payload: bytes) -> int:
    """Its batch's `until_ns`, unchecked, without unpacking the rest."""
    try:
        head = zlib.decompressobj().decompress(payload[_ENVELOPE.size :], _HEAD.size)
        return int(_HEAD.unpack(head)[0])
    except (zlib.error, struct.error):
        raise PayloadError("the body is malformed") from None


def decode(payload: bytes, on_refused: Callable[[str], None] | None = None) -> Batch:
    """With `on_refused`, an event beyond the limits costs only itself: that is told why."""
    envelope_of(payload)
    try:
        inflater = zlib.decompressobj()
        body = inflater.decompress(payload[_ENVELOPE.size :], limits.MAX_UNPACKED_BYTES)
        if not inflater.eof or inflater.unused_data:
            raise PayloadError("the body is cut off, padded, or unpacks beyond the limit")
        batch = _unpack(body)
    except PayloadError:
        raise
    except (zlib.error, struct.error, ValueError, IndexError) as error:
        raise PayloadError(f"the body is malformed ({type(error).__name__})") from None
    if why := next(filter(None, map(_fault, batch.events)), ""):
        if on_refused is None:
            raise PayloadError(why)
        on_refused(why)
        batch = replace(batch, events=tuple(e for e in batch.events if not _fault(e)))
    return batch


def _fault(event: Event) -> str:
    if not _is_duration(event):
        return "an event's duration is negative, or reaches beyond the year 2199"
    if not _is_value(event):
        return f"an event's value is beyond {_MAX_VALUE:g}"
    if max(len(event.text), len(event.key)) > limits.MAX_TEXT_CHARS:
        return f"an event's text or key has over {limits.MAX_TEXT_CHARS} characters"
    if max(len(event.kind), len(event.state)) > _MAX_WORD_CHARS:
        return f"an event's kind or state has over {_MAX_WORD_CHARS} characters"
    return ""


def _is_duration(event: Event) -> bool:
    return 0 <= (event.duration_s or 0) <= (limits.MAX_TIME_NS - event.time_ns) / NS


def _is_value(event: Event) -> bool:
    return abs(event.value or 0) <= _MAX_VALUE


def _unpack(body: bytes) -> Batch:
    until_ns, value_type, block_count, channel_bytes, extra_bytes = _HEAD.unpack_from(body)
    if channel_bytes > 4 * limits.MAX_JSON_BYTES or extra_bytes > limits.MAX_MESSAGE_BYTES:
        raise PayloadError("its channel list or its events are too large")
    at = _HEAD.size + channel_bytes
    channels = _unpack_channels(body[_HEAD.size : at])
    events, packets = _unpack_extras(body[at : at + extra_bytes])
    counts = struct.unpack_from(f"<{block_count}I", body, at + extra_bytes)
    at += extra_bytes + 4 * block_count
    total, dtype = sum(counts), _VALUE_TYPES[value_type]
    if len(body) != at + total * (8 + dtype.itemsize) or len(channels) != block_count:
        raise PayloadError("its sample counts do not match its length")
    times = np.frombuffer(body, "<i8", total, at).cumsum()
    values = np.frombuffer(body, dtype, total, at + 8 * total).astype(np.float64)
    blocks, first = [], 0
    for channel, count in zip(channels, counts, strict=True):
        if count:
            part = slice(first, first := first + count)
            blocks.append(Block(channel, times[part], values[part]))
    batch = Batch(until_ns, tuple(blocks), events, packets)
    _check(batch, times, _largest(values))
    return batch


def _largest(values: Any) -> float:
    """In size; NaN if any is."""
    low, high = extremes(values) if len(values) else (0.0, 0.0)
    return float(max(-low, high))


def _check(batch: Batch, times: Any, largest: float) -> None:
    moments = [batch.until_ns, *(e.time_ns for e in batch.events)]
    moments += [packet.time_ns for packet in batch.packets]
    if len(times):
        moments += extremes(times)
    if min(moments) < 0 or max(moments) > limits.MAX_TIME_NS:
        raise PayloadError("a timestamp is outside the years 1970 to 2199")
    if len(times) and moments[-1] - moments[-2] > limits.MAX_SPAN_NS:
        raise PayloadError("its samples span more than an hour")
    if not math.isfinite(largest):
        raise PayloadError("a sample is not a finite number")
    for block in batch.blocks:
        scale, offset = abs(block.channel.scale), abs(block.channel.offset)
        if math.isinf(largest * scale + offset) and math.isinf(
            _largest(block.values) * scale + offset
        ):
            raise PayloadError("a sample times its channel's scale is not a finite number")


def _narrowest(values: Any, largest: float) -> tuple[int, Any]:
    if largest < 2**31:
        value_type = 0 if largest < 2**15 else 1
        narrow = values.astype(_VALUE_TYPES[value_type])
        if not np.count_nonzero(narrow != values):
            return value_type, narrow
    return 2, values.astype(_VALUE_TYPES[2], copy=False)


@lru_cache(maxsize=1024)
def _pack_channels(channels: tuple[Channel, ...]) -> bytes:
    packed = json.dumps([astuple(channel) for channel in channels], separators=(",", ":")).encode()
    try:
        _unpack_channels(packed)
    except ValueError as error:
        raise PayloadError(str(error).splitlines()[0]) from None
    return packed


@lru_cache(maxsize=256)
def _unpack_channels(packed: bytes) -> tuple[Channel, ...]:
    channels = tuple(Channel(*fields) for fields in _CHANNELS.validate_json(packed))
    if len(channels) > limits.MAX_CHANNELS:
        raise PayloadError(f"it has more than {limits.MAX_CHANNELS} channels")
    for channel in channels:
        check_name(channel.name)
        if channel.kind not in KINDS or len(channel.unit + channel.label) > limits.MAX_TEXT_CHARS:
            raise PayloadError(f"channel {channel.name} has an unknown kind or too long a label")
        if not 0 <= channel.rate_hz <= limits.MAX_RATE_HZ or 0 < channel.rate_hz < 1e-6:
            raise PayloadError(f"channel {channel.name} is outside 0 to {limits.MAX_RATE_HZ:g} Hz")
    return channels


def _pack_extras(batch: Batch) -> bytes:
    if not batch.events and not batch.packets:
        return b""
    events = [_within_limits(event) for event in batch.events]
    packets = [(p.time_ns, p.device, p.source, p.data.hex(), p.error) for p in batch.packets]
    packed = json.dumps([events, packets], ensure_ascii=False, default=int).encode(errors="replace")
    if len(packed) > limits.MAX_MESSAGE_BYTES:
        raise PayloadError("the message is too large")
    return packed


def _within_limits(event: Event) -> tuple[Any, ...]:
    """An event is cut to fit, since refusing it here would cost the samples beside it."""
    text, key = (part[: limits.MAX_TEXT_CHARS] for part in (event.text, event.key))
    kind, state = (part[:_MAX_WORD_CHARS] for part in (event.kind, event.state))
    numbers = (event.duration_s, _is_duration(event)), (event.value, _is_value(event))
    fitting = (float(number) if number is not None and fits else None for number, fits in numbers)
    return event.time_ns, kind, text, key, state, *fitting


def _unpack_extras(packed: bytes) -> tuple[tuple[Event, ...], tuple[Packet, ...]]:
    if not packed:
        return (), ()
    events, packets = _EXTRAS.validate_json(packed)
    most = limits.MAX_TEXT_CHARS
    return (
        tuple(Event(*fields) for fields in events),
        tuple(
            Packet(time_ns, device[:most], source[:most], bytes.fromhex(data), error[:most])
            for time_ns, device, source, data, error in packets
        ),
    )
