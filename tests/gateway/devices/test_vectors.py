"""Every published packet, through the same code as `breathline decode`."""

import json

import pytest

from bus.plumbing.errors import InputError
from gateway.devices.explain import explain_packet
from gateway.devices.polar_frames import pack_settings, parse_deltas
from gateway.devices.sig import medical_float
from tests.support.parts import shared

# Our profile for each of the file's protocols, and our name for each of its fields.
PROFILES = {
    "hr": "heart-rate", "plx": "pulse-oximeter", "temp": "thermometer", "battery": "battery",
    "pmd": "polar-verity", "nonin": "nonin", "pc60": "pc60fw",
}  # fmt: skip
NAMES = {
    "bpm": "heart_rate_bpm", "pulse": "heart_rate_bpm", "hr": "heart_rate_bpm",
    "rr_1024": "beat_intervals_1024", "spo2": "spo2_pct", "percent": "battery_pct", "op": "opcode",
    "rate": "rate_hz", "resolution": "resolution_bits", "range": "range_g", "pi": "perfusion_pct",
    "channels": "channel_count", "spo2_d": "display_spo2_pct", "spo2_fast": "fast_spo2_pct",
    "spo2_bb": "beat_spo2_pct", "e_hr": "extended_heart_rate_bpm", "e_spo2": "extended_spo2_pct",
    "e_spo2_d": "extended_display_spo2_pct", "hr_d": "display_heart_rate_bpm",
    "e_hr_d": "extended_display_heart_rate_bpm", "probe_off": "no_finger",
    "battery": "battery_level",
}  # fmt: skip


@pytest.fixture(scope="module")
def vectors():
    found = json.loads(shared("devices/vectors.json").read_text())["vectors"]
    return [{**vector, "data": bytes.fromhex(vector["hex"])} for vector in found]


def test_every_packet_of_our_profiles(vectors):
    checked = 0
    for vector in vectors:
        profile = PROFILES.get(vector["protocol"].split("_")[0])
        if profile is None or vector["protocol"] == "pmd_delta_3x16":
            continue
        checked += 1
        expected = vector["derived"]
        if expected.get("error") or (vector.get("truncated") and "blocks" in expected):
            with pytest.raises(InputError, match="not a valid"):
                explain_packet(profile, vector["data"])
            continue
        told = json.loads(json.dumps(explain_packet(profile, vector["data"])))
        assert "warning" not in told, vector["id"]
        for name in expected.keys() - {"blocks", "crc_ok"}:
            value = told[NAMES.get(name, name)]
            assert expected[name] in (value, name == "pleth" and value[0]), (vector["id"], name)
    assert checked == 49


def test_the_parts_that_are_no_whole_packet(vectors):
    by_id = {vector["id"]: vector for vector in vectors}
    for name in ("sfloat-10.1", "float-12345.67"):
        assert medical_float(by_id[name]["data"]) == by_id[name]["derived"]["value"]
    nine = by_id["pmd-delta-nine-blocks"]
    assert parse_deltas(nine["data"], 3, 2).tolist() == nine["derived"]["samples"]


def test_truncated_delta_frames_are_right_as_far_as_they_go(vectors):
    cut = [v for v in vectors if v.get("truncated") and "blocks" in v["derived"]]
    assert len(cut) == 3
    for vector in cut:
        samples = vector["derived"]["samples"]
        shape = (4, 3) if vector["data"][0] == 1 else (3, 2)
        size = shape[0] * shape[1] + sum(
            2 + (width * count * shape[0] + 7) // 8 for width, count in vector["derived"]["blocks"]
        )
        padded = vector["data"][10:].ljust(size, b"\0")
        assert parse_deltas(padded, *shape)[: len(samples)].tolist() == samples


def test_our_start_requests_are_the_published_ones(vectors):
    for vector in [v for v in vectors if v["protocol"] == "pmd_start"]:
        chosen = {NAMES[k]: v[0] for k, v in vector["derived"].items() if k != "type"}
        assert pack_settings(chosen) == vector["data"][2:]
