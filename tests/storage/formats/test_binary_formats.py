from datetime import UTC, date, datetime, time

import edfio
import numpy as np
import pandas as pd
import pytest
import wfdb
from bioread import headers

from bus.plumbing.errors import InputError
from storage.formats import open_recording
from tests.support.files import assert_samples, blocks_of, markers_of, saved, wave

COUNTS = np.rint(wave(1250) * 1000).astype(np.int16)
START = datetime(2024, 3, 14, 9, 30, tzinfo=UTC)
START_NS = int(START.timestamp()) * 10**9


def write_wfdb(folder, name, signals, gain=100.0, fmt="16", **fields):
    """`signals` gives each label its counts, which last ten seconds."""
    count = len(signals)
    wfdb.wrsamp(
        name, 25, ["mV"] * count, list(signals), write_dir=str(folder), fmt=[fmt] * count,
        e_d_signal=[values.astype(np.int64) for values in signals.values()],
        samps_per_frame=[len(values) // 250 for values in signals.values()],
        adc_gain=[gain] * count, baseline=[10] * count, **fields,
    )  # fmt: skip
    return folder / f"{name}.hea"


def test_wfdb_with_several_rates_and_missing_samples(tmp_path):
    folder = tmp_path / "day [1] é"
    folder.mkdir()
    pleth = COUNTS.copy()
    pleth[100:130] = -32768
    signals = {"Resp": COUNTS[::5], "CVP": COUNTS, "Pleth,": pleth}
    path = write_wfdb(folder, "a", signals, base_datetime=START.replace(tzinfo=None))
    wfdb.wrann(
        "a", "atr", np.array([25, 50]), ["N", "+"], aux_note=["", "(AFIB"], write_dir=str(folder)
    )
    recording = open_recording(path)
    kept = np.flatnonzero(pleth != -32768)
    assert_samples(recording, "ppg", (COUNTS[kept] - 10) / 100, 125, kept)
    assert_samples(recording, "resp", (COUNTS[::5] - 10) / 100, 25)
    assert blocks_of(recording)["cvp"].values.tolist() == COUNTS.tolist()
    assert (recording.start_ns, markers_of(recording)) == (START_NS, [(2, "(AFIB")])
    for other in (path.with_suffix(".dat"), path.with_suffix("")):
        assert list(blocks_of(open_recording(other, use=["ppg", "acc"]))) == ["ppg"]


def test_wfdb_segments_with_their_own_gains_channels_and_a_gap(tmp_path):
    write_wfdb(tmp_path, "a_1", {"PLETH": COUNTS})
    write_wfdb(tmp_path, "a_2", {"II": COUNTS, "PLETH": COUNTS}, gain=50.0, fmt="212")
    (tmp_path / "a_layout.hea").write_text(
        "a_layout 2 25 0\n~ 0 1/mV 0 0 0 0 0 II\n~ 0 1/mV 0 0 0 0 0 PLETH\n"
    )
    recording = saved(tmp_path / "a.hea", "a/4 2 25 550\na_layout 0\na_1 250\n~ 50\na_2 250\n")
    values = np.concatenate(((COUNTS - 10) / 100, (COUNTS - 10) / 50))
    assert_samples(recording, "ppg", values, 125, [*range(1250), *range(1500, 2750)])
    assert_samples(recording, "ecg", values[1250:], 125, range(1500, 2750))


def test_wfdb_that_is_cut_off_or_lacks_its_signals_or_length(tmp_path):
    path = write_wfdb(tmp_path, "a", {"PLETH": COUNTS})
    signal_file = path.with_suffix(".dat")
    signal_file.write_bytes(signal_file.read_bytes()[:1003])
    for header in (path.read_text().replace(" 25 250", " 25"), path.read_text()):
        recording = saved(path, header)
        assert_samples(recording, "ppg", (COUNTS[:500] - 10) / 100, 125)
    assert "cut off" in recording.notes[0]
    signal_file.unlink()
    with pytest.raises(InputError, match=r"a\.dat is missing"):
        open_recording(path)


def edf_bytes(bdf=False, **fields):
    kind, dtype = (edfio.BdfSignal, np.int32) if bdf else (edfio.EdfSignal, np.int16)
    ranges = {"digital_range": (-2000, 2000), "physical_range": (-1, 3)}
    signals = [
        kind.from_digital(COUNTS.astype(dtype), 125, label="Pleth", **ranges),
        kind.from_digital(np.full(10, 97, dtype), 1, label="SaO2", physical_dimension="%"),
    ]
    return (edfio.Bdf if bdf else edfio.Edf)(signals, **fields).to_bytes()


@pytest.mark.parametrize("bdf", [False, True])
def test_edf_and_bdf(tmp_path, bdf):
    content = edf_bytes(
        bdf,
        recording=edfio.Recording(startdate=date(2024, 3, 14)),
        starttime=time(9, 30, 0, 250_000),
        annotations=[edfio.EdfAnnotation(2.5, 3, "Übung")],
    )
    recording = saved(tmp_path / "named.wrongly", content)
    assert_samples(recording, "ppg", COUNTS / 1000 + 1, 125)
    assert_samples(recording, "spo2", [97] * 10, 1)
    assert (recording.start_ns, markers_of(recording)) == (START_NS + 250_000_000, [(2.5, "Übung")])


def test_edf_with_gaps(tmp_path):
    content = edf_bytes(annotations=[edfio.EdfAnnotation(0, None, "x")]).replace(b"EDF+C", b"EDF+D")
    recording = saved(tmp_path / "a.edf", content.replace(b"+9\x14\x14\0", b"+14\x14\x14"))
    assert_samples(recording, "ppg", COUNTS / 1000 + 1, 125, [*range(1125), *range(1750, 1875)])
    assert (recording.duration_s, recording.dated) == (15, False)


def test_edf_that_is_cut_off_keeps_its_whole_records(tmp_path):
    recording = saved(tmp_path / "a.edf", edf_bytes()[:-300])
    assert_samples(recording, "ppg", COUNTS[:1000] / 1000 + 1, 125)
    assert "8 s of 10 s" in recording.notes[0]


@pytest.mark.parametrize("index", ["dates", "durations", "seconds", "text"])
def test_parquet(tmp_path, index):
    moments = pd.date_range(START, periods=len(COUNTS), freq="8ms")
    times = {
        "dates": moments,
        "durations": moments - START,
        "seconds": pd.Index(np.arange(len(COUNTS)) / 125, name="time"),
        "text": moments.strftime("%Y-%m-%dT%H:%M:%S.%f"),
    }
    values = COUNTS.astype(np.float32)
    values[7] = np.nan
    pd.DataFrame({"BVP": values, "place": "gym"}, times[index]).to_parquet(tmp_path / "a.pq")
    recording = open_recording(tmp_path / "a.pq")
    kept = np.flatnonzero(np.isfinite(values))
    assert_samples(recording, "ppg", COUNTS[kept], 125, kept)
    assert recording.start_ns == (START_NS if index in ("dates", "text") else 0)


def acq_header(kind, length_field=None, **fields):
    """A header of AcqKnowledge 3.8, laid out by bioread's own description of it."""
    header = kind.for_revision(41, "<", "latin1")
    record = header._struct_class()
    if length_field:
        fields[length_field] = len(bytes(record))
    for name, value in fields.items():
        setattr(record, name, value)
    return bytes(record)


def test_biopac_with_two_rates(tmp_path):
    parts = [
        acq_header(
            headers.GraphHeader, "lExtItemHeaderLen", lVersion=41, nChannels=2, dSampleTime=8
        )
    ]
    for name, divider in ((b"PPG100C", 1), (b"RSP100C", 2)):
        fields = {"lBufLength": 1250 // divider, "nVarSampleDivider": divider, "dAmplScale": 0.5}
        parts.append(
            acq_header(headers.ChannelHeader, "lChanHeaderLen", szCommentText=name, **fields)
        )
    parts.append(acq_header(headers.ForeignHeader, "nLength"))
    parts += [acq_header(headers.ChannelDTypeHeader, nSize=2, nType=2)] * 2
    samples = np.column_stack((COUNTS[::2], -COUNTS[::2], COUNTS[1::2]))
    recording = saved(tmp_path / "a.acq", b"".join([*parts, samples.tobytes(), bytes(64)]))
    assert_samples(recording, "ppg", COUNTS / 2, 125)
    assert_samples(recording, "resp", COUNTS[::2] / -2, 62.5)
