"""Movesense, BioHarness and CORE: their published packets, and round trips of made-up ones."""

import re
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bus.messages.records import NS
from bus.plumbing.errors import InputError
from gateway.devices import bioharness, core, movesense
from gateway.devices.decoder import SERIAL, sig_uuid
from gateway.devices.explain import explain_packet, parse_hex
from gateway.devices.table import profile_for
from tests.support.parts import shared
from tests.support.peripherals import bioharness_message, bioharness_summary, ten_bits

quick = settings(derandomize=True, deadline=None, max_examples=30, database=None)


def stored(told):
    return {name: channel["values"] for name, channel in told.get("channels", {}).items()}


def published(section):
    """The rows of that section's tables that hold bytes: the cells before, the bytes, and after."""
    text = shared("devices/more-devices.md").read_text().split("\n## ")[section]
    rows = re.findall(r"^\|(.*?) ?`([0-9a-f ]{12,})` \|(.*)$", text, re.MULTILINE)
    return [(before.strip(" `|"), parse_hex(data), after) for before, data, after in rows]


def numbers(text):
    found = re.findall(r"-?\d{1,3}(?:,\d{3})+|-?\d+(?:\.\d+)?", text)
    return [float(number.replace(",", "")) for number in found]


@pytest.mark.parametrize("head", [b"", b"\x02\x63"])
@pytest.mark.parametrize("named", [True, False])
def test_published_movesense_packets(head, named):
    rows = published(1)
    ecg, acc, beat, warmth = (
        explain_packet("movesense", head + data, path if named else None) for path, data, _ in rows
    )
    stated = [numbers(values) for _, _, values in rows]
    assert [ecg["timestamp_ms"], *stored(ecg)["ecg"]] == stated[0]
    first = [stored(acc)[f"acc_{axis}"][0] * 9.80665 for axis in "xyz"]
    assert [acc["timestamp_ms"], *first] == pytest.approx(stated[1], abs=1e-4)
    assert acc["count"] == 4
    assert stored(beat) == {"heart_rate": stated[2][:1], "beat_interval": stated[2][1:]}
    assert stored(warmth)["temperature"] == pytest.approx([stated[3][0] - 273.15])
    assert warmth["timestamp_ms"] == stated[3][1]


def test_published_bioharness_packets():
    *switches, breathing, beats, summary = published(2)
    assert {data for _, data, _ in switches} == {
        bioharness.framed(*switch) for switch in bioharness.SWITCHES.values()
    }
    told = explain_packet("bioharness", breathing[1])
    fields = [told["counter"], *told["date"], told["time_ms"], *stored(told)["resp"]]
    assert fields == [abs(number) for number in numbers(breathing[2])]
    assert stored(explain_packet("bioharness", beats[1])) == {"beat_interval": [733]}
    told = explain_packet("bioharness", summary[1])
    names = "version heart_rate_bpm resp_rate_bpm posture_deg battery_mv battery_pct".split()  # noqa: SIM905
    assert [told[name] for name in names] == numbers(summary[2])
    assert stored(told).keys() == {"heart_rate", "band_rate", "core_temperature", "battery"}
    assert explain_packet("bioharness", parse_hex("02 16 00 00 06"))["accepted"]
    assert explain_packet("bioharness", parse_hex("02 23 00 00 03"))["message"] == "life sign"


def test_published_core_packets():
    rows = published(3)
    assert len(rows) == 2
    for _, data, values in rows:
        told, values = explain_packet("core", data), values.split("|")[0]
        kept = stored(told)
        found = kept["core_temperature"] + kept["temperature"] + kept.get("heat_strain", [])
        assert found == numbers(values)
        assert f", {told['quality']}, " in values
        assert told["heart_rate_bpm"] is None


@pytest.mark.parametrize(
    ("name", "services", "profile"),
    [
        ("Movesense 230130000123", [sig_uuid(0x180D)], "movesense"),
        ("CORE 4F21", [sig_uuid(0x1809)], "core"),
        ("", [sig_uuid(0x1809), core.OLD_SERVICE], "core"),
        ("OxySmart 1234", [], "pc60fw"),
        ("KICKR CORE", [], None),
        ("BH BHT001931", [sig_uuid(0x180D)], "heart-rate"),  # its other streams need a port
    ],
)
def test_which_profile_an_advertisement_gets(name, services, profile):
    assert profile_for(name, services) == profile


@quick
@given(st.lists(st.integers(-(2**31), 2**31 - 1), min_size=1, max_size=40), st.integers(0, 170))
def test_a_movesense_body_decodes_alike_wherever_it_is_split(samples, cut):
    body, decoder = struct.pack(f"<{len(samples)}i", *samples), movesense.Movesense()
    parts = [struct.pack("<BBI", 2, 1, 1000) + body[:cut], b"\3\1" + body[cut:]]
    results = [decoder.feed(movesense.DATA, part) for part in parts]
    runs = [run for result in results for run in result.runs]
    assert [value for run in runs for value in run.values[0]] == samples
    assert runs[-1].end_ns == NS + (len(samples) - 1) * NS // 200
    assert not any(result.error for result in results)
    assert "missing" in decoder.feed(movesense.DATA, parts[1]).error


def test_a_movesense_identity_and_a_cut_body():
    told = explain_packet("movesense", b"\1\7\1" + b"1234\0Movesense\0AA\0app\0002.3\0")
    assert (told["serial"], told["application_version"]) == ("1234", "2.3")
    with pytest.raises(InputError, match="later packet"):
        explain_packet("movesense", bytes([2, 1, 0, 0, 0, 0, 5]))


@quick
@given(st.integers(0, 2**32), st.lists(st.integers(0, 600), max_size=20), st.binary(max_size=30))
def test_bioharness_waveforms_survive_noise_repeats_and_any_split(seed, cuts, noise):
    counts = np.random.default_rng(seed).integers(0, 1024, (5, 20, 3))
    messages = [bioharness_message(0x25, n + 3, ten_bits(counts[n].ravel()), 400) for n in range(5)]
    data = b"".join([messages[0], noise, *messages[1:3], messages[2], messages[4]])
    edges, decoder = [0, *sorted(cuts), len(data)], bioharness.BioHarness()
    results = [decoder.feed(SERIAL, data[a : edges[n + 1]]) for n, a in enumerate(edges[:-1])]
    runs = [run for result in results for run in result.runs]
    assert np.nan_to_num([run.values.T for run in runs]).tolist() == counts[[0, 1, 2, 4]].tolist()
    assert not any((run.values == 0).any() for run in runs)
    # The year ends among these.
    assert np.diff([run.end_ns for run in runs]).tolist() == [0.4 * NS, 0.4 * NS, 0.8 * NS]
    assert [run.after_loss for run in runs] == [False, False, False, True]


def test_bioharness_units():
    ecg = bioharness_message(0x22, 0, ten_bits([512, 552] + [0] * 61), 252)
    assert stored(explain_packet("bioharness", ecg)) == {"ecg": [0, 1]}
    acc = bioharness_message(0x25, 0, ten_bits([512, 429, 595] * 20), 400)
    assert [axis[0] for axis in stored(explain_packet("bioharness", acc)).values()] == [0, -4, 4]


@quick
@given(st.lists(st.integers(250, 2000), min_size=2, max_size=12))
def test_bioharness_beats_are_found_across_messages(intervals_ms):
    signed = [ms * (-1) ** n for n, ms in enumerate(intervals_ms)]
    held = np.repeat(signed, [round(ms / 56) for ms in intervals_ms[1:]] + [18])
    decoder, found = bioharness.BioHarness(), []
    for n, values in enumerate(held[: len(held) // 18 * 18].reshape(-1, 18)):
        message = bioharness_message(0x24, 254 + n, values.astype("<i2").tobytes(), 1008)
        found += decoder.feed(SERIAL, message).intervals_ms
    assert found == intervals_ms[1:]


@pytest.mark.parametrize("version", [2, 3])
def test_a_bioharness_summary_stores_only_what_the_device_trusts(version):
    def kept(**values):
        message = bioharness_message(0x2B, 0, bioharness_summary(version, **values), 1000)
        return stored(explain_packet("bioharness", message))

    rest = {"band_rate": [15], "battery": [57]}
    assert kept(core_tenths=395) == {"heart_rate": [82], "core_temperature": [39.5], **rest}
    assert kept(heart_rate=0xFFFF, core_tenths=0xFFFF) == rest
    assert kept(status=1 << 4 | 1 << 10) == rest
    assert kept(status=3) == kept(status=1 << 3) == {"battery": [57]}
    assert kept(status=1) == kept(status=2) == kept(status=1 << 2) == kept()


def test_a_bioharness_off_the_body_gives_no_beats_until_it_is_back():
    decoder, beats = bioharness.BioHarness(), struct.pack("<18h", *[504] * 9, *[-504] * 9)
    for n, (status, why) in enumerate([(0, ""), (3, "not worn"), (8, "not in its strap"), (0, "")]):
        decoder.feed(SERIAL, bioharness_message(0x2B, n, bioharness_summary(status=status), 1000))
        decoded = decoder.feed(SERIAL, bioharness_message(0x24, n, beats, 1008))
        assert decoded.notice.removeprefix("the device is ") == why
        assert bool(decoded.intervals_ms) == (not why)


@quick
@given(st.integers(0, 0x3F), st.integers(3000, 4300), st.booleans())
def test_core_fields_are_found_whether_void_ones_are_sent_or_not(flags, hundredths, packed):
    fields = {1: struct.pack("<h", 3200), 2: b"\7\7", 4: b"\x23", 16: b"\x8c", 32: b"\x15"}
    sent = [data for flag, data in fields.items() if flags & flag or not packed]
    packet = struct.pack("<Bh", flags, hundredths) + b"".join(sent)
    found = {c.name: v for c, v in core.Core().feed(core.MEASUREMENT, packet).readings}

    def celsius(value):
        return (value - 32) / 1.8 if flags & 8 else value

    optional = {1: ("temperature", celsius(32)), 4: ("core_quality", 3), 32: ("heat_strain", 2.1)}
    expected = dict(pair for flag, pair in optional.items() if flags & flag)
    expected["core_temperature"] = celsius(hundredths / 100)
    assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("packet", "expected"),
    [
        ("01 ff7f 800c", {"temperature": [32]}),
        ("24 d80e 10 15", {"core_quality": [0]}),
        ("00 d80e00fe", {"core_temperature": [38]}),  # the standard characteristic
    ],
)
def test_what_is_stored_of_a_core_reading(packet, expected):
    assert stored(explain_packet("core", parse_hex(packet))) == expected


def test_a_core_off_the_body_has_no_reading():
    told = explain_packet("core", parse_hex("00ffff7f00"), "2a1c")
    assert (stored(told), told["no_reading"]) == ({}, "the thermometer has no reading")
