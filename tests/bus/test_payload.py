import struct
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bus.messages import payload
from bus.messages.records import KINDS, Batch, Block, Channel, Event, Packet
from bus.messages.topics import Topics
from bus.plumbing import limits
from bus.plumbing.errors import NewerFormatError
from bus.plumbing.names import escape, unescape
from gateway.delivery.messages import fitting
from tests.support import wild_payloads

STREAM = "ab" * 16
PPG = Channel("ppg", "ppg", 125.0)
quick = settings(derandomize=True, deadline=None, max_examples=80)

times = st.integers(0, limits.MAX_TIME_NS)
moments = st.integers(10**18, 10**18 + limits.MAX_SPAN_NS)
finite = st.floats(allow_nan=False, allow_infinity=False)
scales, offsets = st.floats(-1, 1), st.floats(-1e200, 1e200)
text = st.text(max_size=12)
names = st.text(min_size=1, max_size=12).filter(lambda name: name.isprintable() and name.strip())
channels = st.builds(
    Channel, names, st.sampled_from(KINDS), st.floats(1, 2000), text, scales, offsets, text
)


@st.composite
def blocks(draw):
    value = draw(
        st.sampled_from([st.integers(-32768, 32767), st.integers(-(2**40), 2**40), finite])
    )
    samples = draw(st.lists(st.tuples(moments, value), min_size=1, max_size=20))
    at, values = zip(*sorted(samples), strict=True)
    return Block(draw(channels), np.array(at, np.int64), np.array(values, np.float64))


batches = st.builds(
    Batch,
    times,
    st.lists(blocks(), max_size=4).map(tuple),
    st.lists(
        st.builds(Event, moments, text, text, text, text, st.none() | st.floats(0, 1e9)), max_size=2
    ).map(tuple),
    st.lists(st.builds(Packet, times, text, text, st.binary(), text), max_size=2).map(tuple),
)


def content(batch):
    samples = [(b.channel, b.time_ns.tolist(), b.values.tolist()) for b in batch.blocks]
    return batch.until_ns, samples, batch.events, batch.packets


@quick
@given(batches, st.integers(1, 2**62 - 1), st.booleans(), st.booleans())
def test_a_batch_comes_back_exactly(batch, seq, final, filled):
    message = payload.urgent(payload.encode(STREAM, seq, batch, final, filled))
    assert payload.envelope_of(message) == (STREAM, seq, final, True, False, filled)
    assert payload.envelope_of(payload.unstored(message))[2:] == (final, True, True, filled)
    assert content(payload.decode(message)) == content(batch)


def message_and_body():
    batch = Batch(10**9, (Block.even(PPG, 0, np.arange(30)),), (Event(5, "marker", "go"),))
    message = payload.encode(STREAM, 1, batch)
    return message, zlib.decompress(message[30:])


def test_every_cut_or_padded_message_is_refused():
    message, _ = message_and_body()
    for broken in [*(message[:cut] for cut in range(len(message))), message + b"\0"]:
        with pytest.raises(payload.PayloadError):
            payload.decode(broken)


@settings(quick, max_examples=400)
@given(st.data())
def test_a_changed_body_is_refused_or_within_the_limits(data):
    message, body = message_and_body()
    at = data.draw(st.integers(0, len(body) - 1))
    body = body[:at] + data.draw(st.binary(max_size=9)) + body[at + data.draw(st.integers(0, 9)) :]
    try:
        batch = payload.decode(message[:30] + zlib.compress(body))
    except payload.PayloadError:
        return
    assert content(payload.decode(payload.encode(STREAM, 1, batch))) == content(batch)


def test_a_message_that_unpacks_too_far_is_refused():
    message, _ = message_and_body()
    with pytest.raises(payload.PayloadError, match="limit"):
        payload.decode(message[:30] + zlib.compress(bytes(limits.MAX_UNPACKED_BYTES + 1)))


def test_a_wild_time_is_refused():
    message, body = message_and_body()
    with pytest.raises(payload.PayloadError, match="timestamp"):
        payload.decode(message[:30] + zlib.compress(struct.pack("<q", 2**63 - 1) + body[8:]))


@pytest.mark.parametrize(
    "sent",
    [
        [Channel("ppg", "ppg", limits.MAX_RATE_HZ + 1)],
        [Channel("a\nb", "ppg", 100)],
        [Channel("x", "unheard of", 100)],
        [Channel("x", "ppg", 100, scale=1.7e308, offset=1.7e308)],
        [Channel(f"c{n}", "other", 100) for n in range(limits.MAX_CHANNELS + 1)],
    ],
)
def test_channels_beyond_the_limits_are_refused(sent):
    with pytest.raises(payload.PayloadError):
        payload.encode(STREAM, 1, Batch(0, tuple(Block.even(c, 0, [1]) for c in sent)))


@pytest.mark.parametrize(
    ("field", "wild"),
    [(5, 1e300), (5, -1), (5, float("inf")), (6, 1e300), (1, "k" * 41), (2, "t" * 1001)],
)
def test_a_wild_event_is_refused_and_costs_no_sample(field, wild):
    def change(channels, events, packets):
        events[0][field] = wild

    message, refused = wild_payloads.with_fields(wild_payloads.ordinary(), change), []
    with pytest.raises(payload.PayloadError, match="an event's"):
        payload.decode(message)
    batch = payload.decode(message, refused.append)
    assert (len(refused), batch.samples) == (1, 1040)
    assert [event.kind for event in batch.events] == ["gap", "roster"]


def test_a_gateway_cuts_its_own_events_to_fit():
    event = Event(5, "marker", "t" * 2000, duration_s=1e300, value=float("nan"))
    message = payload.encode(STREAM, 1, Batch(0, events=(event,)))
    assert payload.decode(message).events == (Event(5, "marker", "t" * 1000),)


def test_changed_fields_are_refused_or_can_be_stored_and_reported(tmp_path):
    let_in = [seed for seed in range(400) if wild_payloads.decoded(wild_payloads.changed(seed))]
    assert 40 < len(let_in) < 300
    for seed in let_in[:8]:
        wild_payloads.check(tmp_path / str(seed), seed)


def test_a_newer_payload_is_refused_by_name():
    message, _ = message_and_body()
    with pytest.raises(NewerFormatError, match="payload has format version 2"):
        payload.decode(message[:4] + b"\x02" + message[5:])


def test_a_large_batch_is_cut_into_messages_that_keep_their_promises():
    noise = np.random.default_rng(0).normal(size=300_000)
    packets = tuple(Packet(n, "d", "s", noise[n : n + 60].tobytes()) for n in range(3000))
    batch = Batch(2400 * 10**9, (Block.even(PPG, 0, noise),), (), packets)
    parts = [payload.decode(payload.encode(STREAM, 1, part)) for part in fitting(batch)]
    assert content(Batch.join(parts)) == content(batch)
    for number, part in enumerate(parts):
        later = Batch.join([Batch(0), *parts[number + 1 :]]).blocks
        assert all(block.time_ns[0] >= part.until_ns for block in later)


@quick
@given(names | st.sampled_from(["..", "a/b", "+", "#", "%2F", "gateway"]))
def test_a_name_stays_one_level_of_a_topic(name):
    topics = Topics(name)
    topic = topics.of(name, "samples")
    assert topic.count("/") == 4
    assert not {"+", "#"} & set(topic)
    assert topics.parse(topic) == (name, "samples")
    assert unescape(escape(name)) == name


def test_a_message_spans_an_hour_at_most_and_the_gateway_cuts_it_so():
    batch = Batch(10**15, (Block(PPG, np.arange(20) * 18_000 * 10**9, np.ones(20)),))
    with pytest.raises(payload.PayloadError, match="more than an hour"):
        payload.encode(STREAM, 1, batch)
    parts = [payload.decode(payload.encode(STREAM, 1, part)) for part in fitting(batch)]
    assert content(Batch.join(parts)) == content(batch)
