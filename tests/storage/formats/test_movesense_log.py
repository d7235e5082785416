import gzip
import json
import struct

import numpy as np
import pytest

from benchmarks.fuzz.movesense import check_log
from bus.messages.records import NS, join_blocks
from bus.messages.sbem import Parser, SbemError
from bus.plumbing.errors import InputError
from storage.formats import ReadOptions
from storage.formats.opening import open_recordings
from tests.support.movesense_flash import (
    ECG,
    HR,
    TITLE,
    UTC_US,
    Writer,
    chunk,
    description,
    log_of,
)
from tests.support.parts import shared

START_NS = UTC_US * 1000


@pytest.fixture
def read(tmp_path):
    def opened(data):
        (path := tmp_path / "log.sbem").write_bytes(data)
        (recording,) = open_recordings(path, ReadOptions())
        blocks = join_blocks(block for batch in recording.batches() for block in batch.blocks)
        return recording, {block.channel.name: block for block in blocks}

    return opened


def two_logs(first_ms, utc_us):
    log_of(4, writer=(writer := Writer()))
    return log_of(4, first_ms, utc_us, writer)


def test_the_real_log_gives_its_published_values_and_date(read):
    folder = shared("devices/movesense-log")
    date, *rows = json.loads((folder / "ecg-flash-log.expected.json").read_text())["Samples"]
    recording, blocks = read((folder / "ecg-flash-log.sbem").read_bytes())
    ecg, date = blocks["ecg"], date["TimeDetailed"]
    assert ecg.physical.tolist() == [uv for row in rows for uv in row["MeasECGmV"]["Samples"]]
    zero_ns = date["utcTime"] * 1000 - date["TimeDetailed"]["relativeTime"] * 10**6
    times_ms = np.array([row["MeasECGmV"]["MeasECGmV"]["Timestamp"] for row in rows])
    assert np.abs(ecg.time_ns[::16] - zero_ns - times_ms * 10**6).max() <= 10**6
    assert (ecg.channel.rate_hz, ecg.channel.unit, recording.notes) == (200, "uV", ())


@pytest.mark.parametrize("first_ms", [5000, 2**32 - 3000])
def test_every_stream_is_read_also_where_the_clock_turns_over(read, first_ms):
    recording, blocks = read(gzip.compress(log_of(8, first_ms)))
    assert (recording.dated, recording.notes) == (True, ())
    assert blocks["ecg"].physical == pytest.approx(np.arange(1600) * 0.381469726563)
    assert np.abs(blocks["ecg"].time_ns - START_NS - np.arange(1600) * NS // 200).max() < 1000
    assert blocks["acc_z"].physical == pytest.approx([1] * 400)
    assert blocks["acc_z"].channel.rate_hz == 50
    assert blocks["beat_interval"].physical.tolist() == [400] * 20
    assert blocks["heart_rate"].physical.tolist() == [150] * 20
    beats_s = (blocks["beat_interval"].time_ns - START_NS) / NS
    assert beats_s == pytest.approx(0.4 * np.arange(1, 21), abs=0.1)
    assert blocks["case_temperature"].channel.kind == "other"
    assert blocks["case_temperature"].physical.tolist() == [30] * 20


@pytest.mark.parametrize(
    ("first_ms", "utc_us", "after_s", "note"),
    [
        (65_000, None, 60, ""),
        (100, UTC_US + 60 * 10**6, 60, ""),
        (100, None, 8.92, "restarted"),
        (100, 1_420_070_400 * 10**6, 8.92, "restarted"),
    ],
)
def test_gaps_and_restarts_keep_their_length_if_the_log_tells_it(
    read, first_ms, utc_us, after_s, note
):
    recording, blocks = read(two_logs(first_ms, utc_us))
    ecg_s, beats_s = ((blocks[name].time_ns - START_NS) / NS for name in ("ecg", "beat_interval"))
    assert ecg_s[[799, 800, -1]] == pytest.approx([3.995, after_s, after_s + 3.995])
    assert beats_s[[9, 10]] == pytest.approx([4, after_s + 0.4], abs=0.1)
    assert [note in text for text in recording.notes] == [True] * bool(note)


def test_rounded_times_make_no_gaps_and_copies_and_a_damaged_time_are_left_out(read):
    writer, body = Writer(), struct.Struct("<I16i")
    for number in [*range(50), 49, *range(50, 400)]:
        at_ms = 10**9 if number == 200 else round(number * 16_000 / 512)
        writer.add(ECG, body.pack(at_ms, *range(16 * number, 16 * number + 16)))
    recording, blocks = read(writer.data)
    ecg = blocks["ecg"]
    assert (ecg.channel.rate_hz, len(ecg), recording.dated) == (512, 16 * 399, False)
    assert np.abs(ecg.time_ns - ecg.values * NS / 512).max() < 10**6
    assert "damaged time (1)" in recording.notes[0]


def test_intervals_alone_run_from_the_start(read):
    log_of(0, writer=(writer := Writer()))
    writer.add(HR, struct.pack("<fH", 60, 1000)).add(HR, struct.pack("<fHH", 70, 900, 800))
    blocks = read(writer.data)[1]
    assert ((blocks["beat_interval"].time_ns - START_NS) // 10**6).tolist() == [1000, 1900, 2700]
    assert blocks["heart_rate"].physical.tolist() == [60, 70]


@pytest.mark.parametrize(
    ("tail", "note"),
    [(b"\x10\x20abc", "cut off"), (b"\xff" * 99, "damaged"), (chunk(7, b"abc"), "no description")],
)
def test_what_comes_before_damage_is_read(read, tail, note):
    recording, blocks = read(log_of(2) + tail)
    assert len(blocks["ecg"]) == 400
    assert note in recording.notes[0]


@pytest.mark.parametrize(
    ("data", "cause"),
    [(log_of(1, writer=Writer(describes=False)), "Flash model"), (log_of(0), "has no ECG")],
    ids=["undescribed", "empty"],
)
def test_logs_that_cannot_be_used_are_refused(read, data, cause):
    with pytest.raises(InputError, match=cause):
        read(data)


def test_groups_that_circle_or_explode_are_skipped_and_then_refused():
    doubling = b"".join(description(n, f"<GRP>{n + 1},{n + 1}") for n in range(2, 60))
    leaf, parser = description(60, "<PTH>Samples.A.b\n<FRM>uint8"), Parser()
    data = TITLE + description(1, "<GRP>1") + doubling + leaf
    ((layout, payload),) = parser.feed(data + chunk(1, b"a") + chunk(2, b"a") + chunk(59, b"ab"))
    assert (layout.values("b", payload).tolist(), parser.skipped) == ([[97, 98]], 2)
    anew = b"".join(description(61, f"<PTH>{n}") + chunk(1, b"") for n in range(1000))
    with pytest.raises(SbemError, match="no end"):
        list(parser.feed(anew))


def test_damaged_logs_give_samples_or_a_clear_refusal(tmp_path):
    assert 20 < [check_log(tmp_path, seed) for seed in range(40)].count("read") < 40
