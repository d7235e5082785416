"""Files of kinds that are easily misread or refused, in layouts that real ones have.

Unless a case says otherwise, the wearer has 72 beats and 15 breaths a minute and an RMSSD of 28 ms.
`write(folder, name)` makes one, and returns the path to open.
"""

import json

import numpy as np

from tests.support import ecgs, samples
from tests.support.files import table_text
from tests.support.samples import breaths, ecg, intervals_ms, ppg, written
from tests.support.sport import START_S, Fit, arrivals, logged

MS = intervals_ms(120)
ENDS_S = np.cumsum(MS) / 1000


def _seconds(length_s, rate_hz):
    return np.round(np.arange(round(length_s * rate_hz)) / rate_hz, 6)


def _counts(wave, level, size):
    return np.rint(level + size * wave).astype(int)


def _h10_swapped(path):
    rows = np.r_[:730, 803:876, 730:803, 876:4160]
    phone = [f"2025-06-15T15:06:{10 + n / 130:06.3f}" for n in range(len(rows))]
    sensor_ns = 599_616 * 10**12 + np.rint(rows * 1e9 / 130).astype(int)
    top = "Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]"
    columns = phone, sensor_ns, np.round(rows / 0.13, 3), _counts(ecg(32), 0, 1000)[rows]
    return table_text(top, *columns, separator=";")


def _opensignals(sensor, *columns):
    ports = [f"CH{n}" for n in range(1, len(columns) + 1)]
    device = {"sensor": [sensor] * len(ports), "column": ["nSeq", "DI", *ports], "label": ports}
    device |= {"sampling rate": 50, "resolution": [16] * len(ports), "date": "2025-6-15"}
    facts = json.dumps({"00:00:00:00:00:01": device | {"time": "15:06:40.0"}})
    top, count = f"# OpenSignals Text File Format\n# {facts}\n# EndOfHeader", len(columns[0])
    return table_text(top, range(count), [0] * count, *columns, separator="\t")


def _wfdb(record, signal):
    def write(path):
        counts = _counts(ecg(60, 250), 0, 1000)
        counts.astype(">i2" if signal.endswith("61") else "<i2").tofile(path.with_suffix(".dat"))
        return f"{record}\n{signal} 1000/mV 16 0 0 0 0 ECG\n".replace("NAME", path.stem)

    return write


def _edf_version(path):
    import edfio

    return b"0\xa0" + edfio.Edf([edfio.EdfSignal(ecg(60, 200), 200, label="ECG")]).to_bytes()[2:]


def _runner(rate_hz):
    """125 beats and 162 steps a minute. The steps show in the pulse more than the heart does."""
    seconds = _seconds(60, rate_hz)
    step = 2 * np.pi * 2.7 * seconds
    beats = ecgs.beat_times(125, 62, swing=0.01) - 1
    pulse = ecgs.pulses_at(beats, rate_hz, 60) + 1.2 * np.sin(step)
    axes = np.array([0.2 * np.sin(step + 1), 0.1 * np.sin(step / 2), 1 + 0.8 * np.sin(step)])
    noise = np.random.default_rng(0).normal(0, 0.005, axes.shape)
    return seconds, np.round(pulse, 3), np.round(axes + noise, 3)


def _run(zero, per_g):
    seconds, pulse, axes = _runner(50)
    axes = _counts(axes, zero, per_g) if zero else axes
    return table_text("time_s,ppg,acc_x,acc_y,acc_z", seconds, pulse, *axes)


def _wrist(path):
    seconds, pulse, axes = _runner(64)
    stamps = START_S * 10**6 + np.rint(seconds * 1e6).astype(int)
    written(path / "bvp.csv", table_text("unix_timestamp,bvp", stamps, pulse))
    written(path / "accelerometer.csv", table_text("unix_timestamp,x,y,z", stamps, *axes))
    return path


def _tall_t(path):
    values = ecgs.ecg(ecgs.beat_times(60), t_wave=1.6, t_width_s=0.04, noise=0.01)
    return table_text("time_s,ecg", _seconds(40, 250), np.round(values, 3))


def _samples_lost(path):
    kept = np.setdiff1d(np.arange(16_000), [1999, 5999, 9999, 13_999])
    return table_text("time_s,ppg", _seconds(64, 250)[kept], ppg(64, 250)[kept])


def _stream(stamps_s, values, lost=()):
    def write(path):
        kept = ~np.isin(np.arange(len(values)) // 73, lost)
        stream = samples.xdf_stream(1, "Strap", "ECG", 130, stamps_s[kept], values[kept])
        return samples.xdf_of(path, stream)

    return write


def _late_packets(path, lost=()):
    """130 beats a minute, with an RMSSD of 5 ms."""
    values = ecgs.ecg(ecgs.beat_times(130, 60, swing=0.0108), 130, 60)
    return _stream(arrivals(len(values), 130, 73, "backdated", "wandering"), values, lost)(path)


def _records(file, heart_bpm, *fields, of_app=()):
    for second in range(120):
        file.record(second, heart_bpm, *fields, of_app=of_app)
    return file.whole()


def _strap_away(path):
    values = np.r_[MS[:60], [5000] * 12, MS[60:]]
    return logged(values, heart_bpm=lambda second: 255 if 51 < second < 111 else 72).whole()


def _beat_marks(path):
    marks = np.isin(np.arange(6000), np.rint(ENDS_S * 50)).astype(int)
    facts = {"SamplingFrequency": 50, "StartTime": -6.5, "Columns": ["cardiac", "respiratory"]}
    written(path / "sub-01_task-rest_physio.json", json.dumps(facts))
    text = table_text("", marks, breaths(120), separator="\t")
    written(path / "sub-01_task-rest_physio.tsv", text)
    return path


def _mat(path, **variables):
    from scipy.io import savemat

    savemat(path, variables)
    return path


def _wide_complex(path):
    """58 beats a minute, in a converter's counts, and nothing says that it is an ECG."""
    times_s, seconds = ecgs.beat_times(58, 60), _seconds(60, 360)[:, None]
    waves = ((0, 0.03, 1.0), (0.07, 0.02, -0.35), (0.42, 0.07, 0.5))
    values = sum(
        size * np.exp(-0.5 * ((seconds - times_s - at_s) / width_s) ** 2).sum(axis=1)
        for at_s, width_s, size in waves
    )
    noise = np.random.default_rng(0).normal(0, 0.1, len(values))
    return _mat(path, val=_counts(values + noise, 970, 200).astype(np.int16), fs=360)


def phone_intervals_ms():
    """100 beats a minute and an RMSSD of 10 ms. They wander as smoothly as a sampled wave."""
    beats, noise = np.arange(300), np.random.default_rng(0).normal(0, 2, 300)
    return _counts(20 * np.sin(beats / 1.6) + 25 * np.sin(beats / 9) + noise, 600, 1)


def _emotibit_own_beats(path):
    """108 beats a minute and an RMSSD of 7 ms, which the device counts in whole samples."""
    beats_s, top = ecgs.beat_times(108, 60, swing=0.0126), "LocalTimestamp,EmotiBitTimestamp,"
    top += "PacketNumber,DataLength,TypeTag,ProtocolVersion,DataReliability,"
    rough_s = np.round(beats_s * 25) / 25
    signals = {
        "PG": (_seconds(60, 25), _counts(ecgs.pulses_at(beats_s, 25, 60, 0.002), 9000, -300)),
        "BI": (rough_s[1:], _counts(np.diff(rough_s), 0, 1000)),
    }
    for tag, pair in signals.items():
        rows = [
            f"{START_S + s:.3f},{50_000 + s * 1000:.0f},{n},1,{tag},1,100,{value}"
            for n, (s, value) in enumerate(zip(*pair, strict=True))
        ]
        written(path / f"rec_{tag}.csv", table_text(top + tag, rows))
    return path


def _noisy_pulse():
    noise = np.random.default_rng(0).normal(0, 0.05, 4000)
    return _counts(ppg(40, 100) + noise, 585, 60)


_CASES = {
    "h10_swapped.txt": _h10_swapped,
    "board_clock.csv": lambda _: table_text(
        "PPG Finger,arduino_ts",
        _counts(ppg(45, 275), 2000, 300),
        2e6 + np.arange(45 * 275) * 1000 // 275,
    ),
    "h10_packet_stamps.csv": lambda _: table_text(
        "time,ecg",
        ["" if n % 73 else f"{START_S + n / 130:.3f}" for n in range(5200)],
        _counts(ecg(40), 0, 1000),
    ),
    "labchart_no_time.txt": lambda _: samples.labchart_block(40, timed=False),
    "ecg_watch_comma.csv": lambda _: table_text(
        "Name,Test Person\nRecorded Date,2025-06-15 15:06:40 +0000\nClassification,Sinus Rhythm\n"
        'Device,"Watch6,1"\nSample Rate,512 hertz\n\n\nLead,Lead I\nUnit,µV\n',
        [f"{value:.3f}".replace(".", ",") for value in ecg(30, 512) * 987.6],
    ),
    "subject_case.csv": lambda _: table_text(
        "time_s,subject,ppg", _seconds(40, 25), ["ANNA", *["Anna"] * 999], ppg(40, 25)
    ),
    "simple_text.txt": lambda _: table_text(
        "# Simple Text Format\n# Sampling Rate (Hz):= 200.00\n# Resolution:= 12\n# Labels:= ECG",
        np.round(2048 + 500 * ecg(40, 200), 1),
    ),
    "plux_fspo2.txt": lambda _: _opensignals(
        "fSpO2", _counts(ppg(40), 30_000, -900), _counts(ppg(40), 32_000, -1200)
    ),
    "two_oximeters.csv": lambda _: table_text(
        "Time,SpO2 1,SpO2 2,Pulse 1,Pulse 2,PI 1,PI 2",
        [f"15:0{n // 60}:{n % 60:02d},97,96,72,73,1.5,1.8" for n in range(90)],
    ),
    "emotibit": lambda path: samples.emotibit(path, 40),
    "emotibit_raw.csv": lambda path: samples.emotibit_raw(path.parent, 40),
    "bids": lambda path: samples.bids(path, 60).parent,
    "rr_ms.txt": lambda _: table_text("", MS),
    "rr_header.csv": lambda _: table_text("RR (ms)", MS),
    "rr_timed.csv": lambda _: table_text("time_s,IBI (ms)", ENDS_S, MS),
    "wfdb_big_endian.hea": _wfdb("NAME 1 250 15000", "NAME.dat 61"),
    "wfdb_date_first.hea": _wfdb("NAME 1 250 15000 2025-06-15 15:06:40", "NAME.dat 16"),
    "wfdb_zero_length.hea": _wfdb("NAME 1 250 0", "NAME.dat 16"),
    "wfdb_dotted_name.hea": _wfdb("NAME.dat 1 250 15000 15-Jun-2025 15:06:40", "NAME.dat 16"),
    "wfdb_folder_name.hea": _wfdb("set/NAME 1 250 15000", "set/NAME.dat 16"),
    "edf_version.edf": _edf_version,
    "lab_stream.xdf": lambda path: _stream(100 + np.arange(7800) / 130, ecg(60))(path),
    "strap.fit": lambda _: Fit().hrv(MS).whole(),
    "run_counts.csv": lambda _: _run(2048, 80),
    "run_in_g.csv": lambda _: _run(0, 1),
    "wrist": _wrist,
    "ecg_tall_t.csv": _tall_t,
    "ppg_wrapped.csv": lambda _: table_text(
        "time_s,ppg", _seconds(40, 100), (_counts(ppg(40, 100), 1400, 2400) + 2048) % 4096 - 2048
    ),
    "single_samples_lost.csv": _samples_lost,
    "rate_each_minute.csv": lambda _: table_text(
        "time_s,HR,SpO2", range(0, 1200, 60), [72] * 20, [97] * 20
    ),
    "ecg_packets.json": lambda _: json.dumps(
        {"data": [{"ecg": {"Timestamp": 128 * n, "Samples": [250] * 16}} for n in range(9)]}
    ),
    "leds.csv": lambda _: table_text(
        "time_s,sampleNum,LEDC1,LEDC2,temperature",
        _seconds(40, 50),
        range(2000),
        _counts(ppg(40), 200_000, -900),
        _counts(ppg(40), 180_000, -400),
        [33] * 2000,
    ),
    "xdf_late_packets.xdf": _late_packets,
    "xdf_lost_packet.xdf": lambda path: _late_packets(path, lost=[50]),
    "xdf_pushed_singly.xdf": lambda path: _stream(
        arrivals(7800, 130, 73, "singly", "sawtooth"), ecg(60)
    )(path),
    "fit_smart_recording.fit": lambda _: logged(MS, lambda second: second % 7 == 0).whole(),
    "fit_swim_strap.fit": lambda _: _records(Fit(), 255) + Fit().stored([0, *ENDS_S]).whole(),
    "fit_app_heart_rate.fit": lambda _: _records(
        Fit().app(("Heart Rate", "bpm", "B", 3)), 255, of_app=[(0, "B", 72)]
    ),
    "fit_breathing_rate.fit": lambda _: _records(Fit(), 140, (108, "H", 3000)),
    "fit_strap_away.fit": _strap_away,
    "bids_beat_marks": _beat_marks,
    "mat_v73.mat": lambda path: samples.matlab_73(path, {"ecg": ecg(60, 250), "fs": 250}),
    "rr_256ths.csv": lambda _: table_text(
        "time [s],RR_interval [s/256]", ENDS_S, _counts(MS, 0, 0.256)
    ),
    "rr_unknown_unit.csv": lambda _: table_text(
        "time [s],RR_interval [ticks]", ENDS_S, _counts(MS, 0, 0.256)
    ),
    "rr_data_label.csv": lambda _: table_text("Average,RRData", np.round(6e4 / MS, 1), MS),
    "plux_cacc.txt": lambda _: _opensignals("cACC", *_counts(_runner(50)[2], 32_768, 5000)),
    "mat_wide_complex.mat": _wide_complex,
    "ppg.mat": lambda path: _mat(path, VarName3=_noisy_pulse()[:, None]),
    "sensor.mat": lambda path: _mat(path, VarName3=_noisy_pulse()[:, None]),
    "2024-03-05 07-30-00.txt": lambda _: table_text("", phone_intervals_ms()),
    "morning.txt": lambda _: table_text("", phone_intervals_ms()),
    "emotibit_own_beats": _emotibit_own_beats,
}


def write(folder, name):
    made = _CASES[name](folder / name)
    return written(folder / name, made) if isinstance(made, str | bytes) else made
