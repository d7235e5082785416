"""What is exported reads back with the same signals, gaps and markers."""

import edfio
import numpy as np
import pytest
import wfdb

from bus.messages.records import NS, Batch, Block, Channel, Event
from storage.exports.edf import write_edf
from storage.exports.tables import Signal, signals_as_csv, signals_as_parquet
from storage.exports.wfdb_record import write_wfdb
from storage.formats import open_recording
from storage.recording import Recording
from tests.support.files import blocks_of, markers_of, wave

START_NS = 1_710_408_600_250_000_000
LENGTH_S = 250.4
EVENTS = (
    Event(START_NS, "marker", "=begin\x14 Übung"),
    Event(START_NS + 5 * NS, "marker", "hop", "k", "start"),
    Event(START_NS + 8 * NS, "marker", "hop", "k", "end"),
    Event(START_NS + 9 * NS, "link", "down"),
)


def recording_of(*blocks, events=()):
    end_ns = START_NS + round(LENGTH_S * NS)
    batches = Batch(end_ns, blocks, events).split(START_NS + 100 * NS)
    channels = tuple(block.channel for block in blocks)
    return Recording("S 1", "test", channels, START_NS, end_ns, True, lambda: iter(batches))


def even(channel, values_of):
    values = values_of(wave(round(LENGTH_S * channel.rate_hz), channel.rate_hz))
    seconds = np.arange(len(values)) / channel.rate_hz
    values[((seconds >= 60) & (seconds < 72)) | (seconds == 200)] = np.nan
    return Block.even(channel, START_NS, values)


PACK = recording_of(
    even(Channel("ppg", "ppg", 50), lambda v: np.rint(v * 9000 + 250_000)),
    even(Channel("ecg", "ecg", 125, "mV", 0.001, 0.5), lambda v: np.rint(v * 900)),
    even(Channel("acc_z", "acc", 25, "g"), lambda v: v / 7),
    Block(
        Channel("spo2", "spo2", 0, "%"),
        START_NS + np.array([1, 2, 5, 90]) * NS,
        np.array([97.0, 96, 95, 99]),
    ),
    events=EVENTS,
)


def exported(folder, suffix, recording):
    path = folder / f"out.{suffix}"
    signals = [Signal(recording, START_NS, {"subject": recording.subject}, ())]
    if suffix == "csv":
        with path.open("w", encoding="utf-8", newline="") as file:
            signals_as_csv(file, signals)
    elif suffix == "parquet":
        signals_as_parquet(path, signals)
    elif suffix == "hea":
        write_wfdb(path, recording)
    else:
        write_edf(path, recording, bdf=suffix == "bdf")
    return open_recording(path)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "edf", "bdf", "hea"])
def test_signals_and_gaps_come_back(tmp_path, suffix):
    back = exported(tmp_path, suffix, PACK)
    assert (back.start_ns, back.end_ns, back.notes) == (PACK.start_ns, PACK.end_ns, ())
    found = blocks_of(back)
    assert set(found) == {channel.name for channel in PACK.channels}
    for name, block in blocks_of(PACK).items():
        np.testing.assert_array_equal(found[name].time_ns, block.time_ns)
        slack = 0 if suffix in ("csv", "parquet") else 1e-5  # a hundredth of the ECG's step
        np.testing.assert_allclose(found[name].physical, block.physical, atol=slack, rtol=0)


def test_edf_shows_markers_and_gaps_to_other_programs(tmp_path):
    assert markers_of(exported(tmp_path, "edf", PACK)) == [(0, "=begin  Übung"), (5, "hop")]
    edf = edfio.read_edf(tmp_path / "out.edf")
    assert edf.labels == ("ppg", "ecg", "acc_z", "spo2")
    assert {(5, 3, "hop"), (60, 12, "BAD_gap ppg ecg acc_z")} <= set(edf.annotations)
    assert edf.get_signal("ecg").data[:9] == pytest.approx(blocks_of(PACK)["ecg"].physical[:9])


def test_wfdb_shows_markers_and_gaps_to_other_programs(tmp_path):
    back = exported(tmp_path, "hea", PACK)
    assert markers_of(back) == [(0.008, "=begin  Übung"), (5, "hop"), (8, "hop (end)")]
    ppg = wfdb.rdrecord(str(tmp_path / "out"), smooth_frames=False).e_p_signal[0]
    assert np.flatnonzero(np.isnan(ppg)).tolist() == [*range(3000, 3600), 10_000]


@pytest.mark.parametrize("suffix", ["edf", "hea"])
def test_a_drifting_clock_is_interpolated_but_never_across_a_gap(tmp_path, suffix):
    seconds = np.arange(13_700) / 54.75
    seconds = seconds[(seconds < 30) | (seconds > 31)]
    block = Block(
        Channel("ppg", "ppg", 55), START_NS + np.rint(seconds * NS).astype(int), np.sin(seconds)
    )
    back = blocks_of(exported(tmp_path, suffix, recording_of(block)))["ppg"]
    back_s = (back.time_ns - START_NS) / NS
    np.testing.assert_allclose(back.physical, np.sin(back_s), atol=2e-4)
    assert back_s[np.flatnonzero(np.diff(back_s) > 0.02)] == pytest.approx([30], abs=0.04)


@pytest.mark.parametrize("suffix", ["edf", "bdf", "hea"])
@pytest.mark.parametrize(("size", "level"), [(0, 0), (0, 36.6), (1e-4, 0), (3e6, 4e6), (1, -9e5)])
def test_values_of_any_size_keep_their_shape(tmp_path, suffix, size, level):
    block = even(Channel("ppg", "ppg", 10), lambda v: v * size + level)
    back = blocks_of(exported(tmp_path, suffix, recording_of(block)))["ppg"]
    np.testing.assert_allclose(
        back.physical, block.physical, atol=1e-4 * size + 1e-6 * (not size), rtol=1e-9
    )


@pytest.mark.parametrize(
    ("channel", "values"),
    [
        (Channel("beat_interval", "beat_interval", 0, "ms"), [800, 866, 833]),
        (Channel("beat_interval", "beat_interval", 0, "ms", 1000 / 1024), [820, 890, 850]),
        (Channel("beat_interval", "beat_interval", 0, "ms", 1000), [0.8, 0.8125, 0.83]),
        (Channel("heart_rate", "heart_rate", 1, "bpm"), [72, 72, 73]),
        (Channel("temperature", "temperature", 0, "degC"), [36.6, 36.7, 36.8]),
    ],
)
def test_no_filler_in_edf_can_pass_for_a_reading(tmp_path, channel, values):
    block = Block(channel, START_NS + np.array([1, 2, 90]) * NS, np.array(values, float))
    [note] = write_edf(tmp_path / "out.edf", recording_of(block))
    [signal] = edfio.read_edf(tmp_path / "out.edf").signals
    assert signal.data[signal.data > 0] == pytest.approx(block.physical, abs=0.02)
    assert "no reading" in note and "no reading" in signal.prefiltering
    [back] = blocks_of(open_recording(tmp_path / "out.edf")).values()
    assert back.physical == pytest.approx(block.physical, abs=0.02)
