import contextlib
import json
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bus.messages.records import NS, Channel
from bus.plumbing.errors import InputError
from gateway.clocks.device_timing import DeviceTiming
from gateway.devices import open_pack, pc60fw, polar
from gateway.devices.decoder import SERIAL, Decoded, PacketError
from gateway.devices.explain import explain_packet
from gateway.devices.options import DeviceOptions
from gateway.devices.polar_frames import parse_deltas
from gateway.devices.sig import medical_float
from gateway.devices.table import PROFILES, decoder_of
from tests.support.live import Taken
from tests.support.peripherals import (
    berrymed_frame,
    bioharness_message,
    bioharness_summary,
    bluesentry_record,
    deltas,
    nonin_frame,
    plain,
    polar_frame,
    ten_bits,
)

quick = settings(derandomize=True, deadline=None, max_examples=30, database=None)

PACK = [Channel("ppg", "ppg", 100), Channel("spo2", "spo2", 0, "%"), Channel("x", "other", 10)]
# By profile: its period, and the bytes of sample number n, whose value is 1 + n % 100.
STREAMS = {
    "berrymed": (100, lambda n: berrymed_frame(1 + n % 100)),
    "nonin": (75, lambda n: nonin_frame(n, 1 + n % 100)),
    "nonin 7": (75, lambda n: nonin_frame(n, 1 + n % 100, 7)),
    "bluesentry": (100, lambda n: bluesentry_record((n + 0xFFF0) % 0x10000, [1 + n % 100, 7])),
    "pc60fw": (
        50,
        lambda n: (
            b"" if n % 5 else pc60fw.framed(pc60fw.WAVE + bytes(range(1 + n % 100, 6 + n % 100)))
        ),
    ),
}


def stream(name, numbers):
    return b"".join(map(STREAMS[name][1], numbers))


def decode(name, *pieces, **options):
    """Each channel's values by sample number, and all that was decoded."""
    decoder = decoder_of(name.split()[0])(DeviceOptions(**options))
    results = [*(decoder.feed(SERIAL, piece) for piece in pieces), Decoded()]
    decoder.flush(results[-1])
    channels = {}
    for run in (run for result in results for run in result.runs):
        first = round(run.end_ns * run.channels[0].rate_hz / NS) - len(run)
        for channel, values in zip(run.channels, run.values, strict=True):
            present = {first + n: v for n, v in enumerate(values.tolist()) if not np.isnan(v)}
            channels.setdefault(channel.name.replace("input_1", "ppg"), {}).update(present)
    return channels, results


def ramp(numbers):
    return {n: 1 + n % 100 for n in numbers}


def good_packets(profile):
    if profile in STREAMS:
        return [stream(profile, range(30))]
    if profile == "open-pack":
        sections = [(0, 0, np.arange(9.0)), (1, 0, np.array([97.0])), (2, 0, np.arange(3.0))]
        return open_pack.Transmitter(PACK, ["s16", "s32", "f32"]).packets(sections)
    if profile == "bioharness":
        bodies = {0x21: ten_bits(range(18)), 0x24: bytes(range(36)), 0x2B: bioharness_summary()}
        return [bioharness_message(kind, n, bodies[kind], 1008) for kind in bodies for n in (0, 1)]
    if profile == "movesense":
        acc = struct.pack("<BBI6f", 2, 2, 50, *range(6))
        others = [struct.pack("<BBI16i", 2, 1, 9, *range(16)), struct.pack("<BBfH", 2, 3, 70, 850)]
        return [acc[:15], b"\3\2" + acc[15:], struct.pack("<BBfI", 2, 4, 305, 7), *others]
    if profile == "core":
        return [struct.pack("<BhhhBBB", 0x37, 3800, 3400, 0, 0x23, 140, 21), b"\x80\x13\x01"]
    wave = np.arange(40).reshape(-1, 4) ** 2
    return [
        polar_frame(0, 10**18, 0, plain(wave, 3)),
        polar_frame(1, 10**18, 0x80, deltas(wave, 3, 4)),
        polar_frame(2, 10**18, 0x80, deltas(wave[:, :3], 2)),
        *map(
            bytes.fromhex,
            ["f002020000050140da7f39", "1f0101320101000201", "06b00e00fedc070c050b321b04"],
        ),
        bytes.fromhex("1f" + "6100" * 6 + "00" * 7),
    ]


@pytest.mark.parametrize("profile", PROFILES)
@quick
@given(junk=st.lists(st.binary(min_size=1, max_size=60), max_size=4), seed=st.integers(0, 2**32))
def test_no_bytes_crash_a_decoder_or_its_clock(profile, junk, seed):
    random = np.random.default_rng(seed)
    packets = list(junk)
    for good in good_packets(profile) * 3:
        mutant = bytearray(good)
        for at in random.integers(len(good), size=random.integers(3)):
            mutant[at] = random.choice([0, 0xFF, 0x7F, random.integers(256)])
        packets.append(bytes(mutant[: random.choice([len(good), random.integers(1, len(good))])]))
    decoder, taken = decoder_of(profile)(), Taken()
    decoder.channels = tuple(PACK)
    timing, now_ns = DeviceTiming(decoder.timing, profile), 1_800_000_000 * NS
    for packet in [b"", *packets]:
        now_ns += int(random.choice([0, NS // 10, 2 * NS]))
        for source in decoder.sources or [SERIAL]:
            timing.add(decoder.feed(source, packet), now_ns)
        taken.add(timing.take(now_ns))
    timing.disconnect()
    taken.add(timing.take(now_ns))
    for name in taken.blocks:
        assert np.abs(taken.times(name) - now_ns).max() < 3600 * NS
    for packet in packets:
        with contextlib.suppress(InputError):
            json.dumps(explain_packet(profile, packet), allow_nan=False)


@pytest.mark.parametrize("name", STREAMS)
@quick
@given(cuts=st.lists(st.integers(0, 400), max_size=30), noise=st.binary(max_size=20))
def test_a_byte_stream_decodes_alike_however_it_is_split(name, cuts, noise):
    data = stream(name, range(30)) + noise + stream(name, range(30, 80))
    edges = [0, *sorted(cuts), len(data)]
    pieces = [data[a:b] for a, b in zip(edges, edges[1:], strict=False)]  # noqa: RUF007
    assert decode(name, *pieces)[0] == decode(name, data)[0]


@pytest.mark.parametrize("name", STREAMS)
def test_clean_bytes_one_at_a_time(name):
    channels, results = decode(name, *(bytes([byte]) for byte in stream(name, range(100))))
    assert channels["ppg"] == ramp(range(100))
    assert not any(result.error for result in results)


@pytest.mark.parametrize("name", ["nonin", "nonin 7", "bluesentry", "pc60fw"])
def test_noise_between_frames_costs_no_sample_and_no_time(name):
    random = np.random.default_rng(1)
    pieces = [
        random.bytes(random.integers(1, 40)) + stream(name, range(first, first + 35))
        for first in range(0, 1400, 35)
    ]
    channels, results = decode(name, *pieces)
    assert channels["ppg"] == ramp(range(1400))
    assert any(result.error for result in results)


@pytest.mark.parametrize("name", STREAMS)
def test_a_damaged_frame_leaves_a_hole_of_its_own_size(name):
    damaged = bytearray(stream(name, [40]))
    damaged[{"pc60fw": 6, "berrymed": 0}.get(name, 2)] ^= 0x80
    data = stream(name, range(40)) + damaged + stream(name, range(41, 100))
    lost = {"pc60fw": range(40, 45), "berrymed": [39, 40]}.get(name, [40])
    assert decode(name, data)[0]["ppg"] == ramp(n for n in range(100) if n not in lost)


def test_berrymed_finds_its_frames_again_after_noise():
    noise = np.random.default_rng(2).bytes(300)
    data = stream("berrymed", range(50)) + noise + stream("berrymed", range(50, 100))
    values = list(decode("berrymed", data)[0]["ppg"].values())
    assert values in ([*range(1, 101)], [*range(1, 50), *range(51, 101)])


def test_berrymed_high_pulse_and_no_reading_codes():
    channels, _ = decode("berrymed", berrymed_frame(50, 97, 180) * 150)
    assert channels["heart_rate"] == {0: 180, 100: 180}
    for frame in (berrymed_frame(0, 127, 255), berrymed_frame(50, flags=0x10)):
        channels, results = decode("berrymed", frame * 3)
        assert channels == {"ppg": {}, "spo2": {}, "heart_rate": {}}
        assert results[0].notice == "no finger"


def test_nonin_keeps_time_and_trusts_no_value_when_frames_vanish():
    channels, _ = decode("nonin", stream("nonin", [n for n in range(101) if n not in (26, 27)]))
    assert channels["ppg"][50] == 51
    assert channels["heart_rate"] == {25: 140, 75: 140, 100: 140}
    assert set(channels["spo2"].values()) == {97}


def test_nonin_no_reading_codes():
    missing = b"".join(nonin_frame(n, 9, spo2=127, pulse=511) for n in range(51))
    channels, _ = decode("nonin", missing)
    assert (len(channels["ppg"]), channels["spo2"], channels["heart_rate"]) == (51, {}, {})
    channels, _ = decode("nonin", b"".join(nonin_frame(n, 9, status=0x08) for n in range(51)))
    assert not any(channels.values())


def test_pc60fw_no_reading_codes():
    for payload in (bytes(6), bytes([97, 60, 0, 50, 0x02, 0])):
        assert not decode("pc60fw", pc60fw.framed(pc60fw.VALUES + payload))[1][0].readings


def test_bluesentry_dialects_and_mapping():
    data = b"??-FFFE,0000,FFFF,8000\r\n?-FFFF 0001 FFFF 8000 \n\r-0001 0002 ffff 8000\n\r"
    inputs = ["ecg", "", {"channel": "acc_x", "scale": 2, "offset": -5}]
    channels, results = decode("bluesentry", data, inputs=inputs)
    assert channels == {"ecg": {0: 0, 1: 1, 2: 2}, "acc_x": dict.fromkeys(range(3), 0x8000)}
    acc = results[0].runs[0].channels[1]
    assert (acc.kind, acc.unit) == ("acc", "g")
    assert 0x8000 * acc.scale + acc.offset == pytest.approx(0, abs=1e-3)


def test_bluesentry_drops_a_record_whose_counter_is_wrong():
    counters = [1, 2, 3, 0x7004, 5, 6, 8, 10, 11]
    channels, _ = decode("bluesentry", *(bluesentry_record(n, [n]) for n in counters))
    assert channels["ppg"] == {n - 1: n for n in counters if n < 100}


@pytest.mark.parametrize("word", [0x07FE, 0x07FF, 0x0800, 0x0801, 0x0802])
def test_special_floats_are_no_reading(word):
    short, long = struct.pack("<H", word), struct.pack("<I", word - 0x0800 + 0x800000)
    assert "channels" not in explain_packet("pulse-oximeter", b"\0" + short * 2)
    assert "channels" not in explain_packet("thermometer", b"\0" + long)
    assert medical_float(struct.pack("<H", word | 0xF000)) is not None


@pytest.mark.parametrize(
    ("profile", "packet", "expected"),
    [
        ("thermometer", "01da0300ff", {"temperature": [37.0]}),
        ("thermometer", "048e0100ff05", {"core_temperature": [39.8]}),
        ("thermometer", "05100400ff07", {"core_temperature": [40.0]}),
        ("thermometer", "048e0100ff04", {"temperature": [39.8]}),
        ("heart-rate", "144d1603", {}),
        ("heart-rate", "0000", {}),
        ("heart-rate", "1048", {"heart_rate": [72]}),
        ("polar-h10", "10480004", {"heart_rate": [72], "beat_interval": [1000]}),
        (
            "pulse-oximeter",
            "1062004e0019f0",
            {"spo2": [98], "heart_rate": [78], "perfusion": [2.5]},
        ),
        ("pulse-oximeter", "0862004e00000800", {}),
        ("pulse-oximeter", "0462004e000080", {}),
    ],
)
def test_what_is_stored_of_a_reading(profile, packet, expected):
    channels = explain_packet(profile, bytes.fromhex(packet)).get("channels", {})
    assert {name: channel["values"] for name, channel in channels.items()} == expected


@pytest.mark.parametrize(("source", "flags"), [("2a5f", 0x08), ("2a5e", 0x04)])
def test_an_oximeter_is_believed_only_under_harmless_sensor_bits(source, flags):
    packets = [struct.pack("<BHHHx", flags, 80, 72, 1 << bit) for bit in range(16)]
    told = [explain_packet("pulse-oximeter", packet, source) for packet in packets]
    assert [bit for bit in range(16) if "channels" in told[bit]] == [0, 5, 9]
    assert all(("channels" in one) != ("no_reading" in one) for one in told)


def test_a_probe_that_is_still_warming_is_shown_and_not_stored():
    told = explain_packet("thermometer", bytes.fromhex("04360100ff07"), "2a1e")
    assert (told["value"], "channels" in told) == (31, False)
    assert "settling" in told["no_reading"]


@quick
@given(st.integers(0, 2**32), st.integers(1, 22), st.integers(1, 60), st.integers(1, 30))
def test_polar_deltas_of_any_width(seed, bits, count, per_block):
    samples = np.random.default_rng(seed).integers(-(2**bits), 2**bits, (count, 4))
    payload = deltas(samples, 3, per_block)
    assert (parse_deltas(payload, 4, 3) == samples).all()
    with pytest.raises(PacketError):
        parse_deltas(payload[:-1], 4, 3)


@pytest.mark.parametrize(
    ("replies", "frame_type", "expected_g"),
    [
        (["f002020000050140da7f39"], 0x80, 0.244),
        (["f0020200010501", "f00202000040da7f39"], 0x80, 0.244),
        (["f002020000"], 0x81, 1.0),
        (["f002020000050140da7f39"], 0x01, 1.0),
    ],
)
def test_polar_acceleration_is_in_g(replies, frame_type, expected_g):
    decoder = polar.PolarVerity()
    for reply in replies:
        assert not decoder.feed(polar.CONTROL, bytes.fromhex(reply)).error
    (run,) = decoder.feed(polar.DATA, polar_frame(2, 1, frame_type, plain([1000] * 3, 2))).runs
    assert run.values[0, 0] * run.channels[0].scale == pytest.approx(expected_g)


@quick
@given(st.integers(7, 600), st.lists(st.sampled_from([-32767, 0, 5, 32767, np.nan]), min_size=1))
def test_open_pack_round_trip_at_any_mtu(mtu, values):
    transmitter, decoder = (
        open_pack.Transmitter(PACK, ["s16", "s32", "f32"], mtu),
        open_pack.OpenPack(),
    )
    decoder.feed(open_pack.DESCRIPTION, transmitter.description)
    assert decoder.channels == tuple(PACK)
    values = np.array(values, float)
    packets = transmitter.packets([(0, NS, values), (1, NS, values[:1]), (2, NS, values)])
    assert max(map(len, packets)) <= mtu - 3
    ppg, *_, slow = decoder.exact_blocks(packets, 7)
    present = np.flatnonzero(~np.isnan(values))
    assert ppg.values.tolist() == slow.values.tolist() == values[present].tolist()
    assert ppg.time_ns.tolist() == (7 + NS + present * NS // 100).tolist()


def test_open_pack_sequence_wraps_and_shows_a_loss():
    transmitter, decoder = open_pack.Transmitter(PACK, mtu=23), open_pack.OpenPack()
    decoder.channels = tuple(PACK)
    messages = [transmitter.packets([(0, n * NS, np.arange(100.0))]) for n in range(750)]
    del messages[740][3]
    runs = [run for m in messages for p in m for run in decoder.feed(open_pack.DATA, p).runs]
    assert len(runs) == 749
    assert [run.end_ns // NS for run in runs if run.after_loss] == [741]


@pytest.mark.parametrize(
    "text",
    ["open-pack 2\nppg,ppg,1", "open-pack 1", "open-pack 1\nppg,ppg,nan", "open-pack 1\n../a,ppg,1",
     "open-pack 1\na,ppg,1\na,ecg,1", "open-pack 1\nacc_x,acc,50,m/s2"],
)  # fmt: skip
def test_open_pack_refuses_a_bad_description(text):
    assert open_pack.OpenPack().feed(open_pack.DESCRIPTION, text.encode()).error
