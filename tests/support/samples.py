"""One wearer, with 72 beats and 15 breaths a minute, in each format and at any length.

Each writer takes a folder and a length in seconds, and returns the path to open.
"""

import gzip
import json
import struct

import numpy as np

from tests.support.files import table_text
from tests.support.sport import START_S, Fit

RATE_HZ = 50


def intervals_ms(length_s):
    count = round(length_s * 1.2)
    return np.rint(833 + 32 * np.sin(2 * np.pi * np.arange(count) / 4.8)).astype(int)


def _since_beat_s(length_s, rate_hz):
    seconds = np.arange(round(length_s * rate_hz)) / rate_hz
    beats = np.concatenate(([0], np.cumsum(intervals_ms(length_s + 5)))) / 1000 - 0.1
    return seconds, seconds - beats[beats.searchsorted(seconds, side="right") - 1]


def ppg(length_s, rate_hz=RATE_HZ):
    seconds, since = _since_beat_s(length_s, rate_hz)
    breath = np.sin(2 * np.pi * seconds / 4)
    beat = np.exp(-(((since - 0.25) / 0.1) ** 2)) + 0.4 * np.exp(-(((since - 0.5) / 0.13) ** 2))
    noise = np.random.default_rng(1).normal(0, 0.005, len(seconds))
    return np.round(beat * (1 + 0.15 * breath) + 0.15 * breath + noise, 4)


def ecg(length_s, rate_hz=130):
    seconds, since = _since_beat_s(length_s, rate_hz)
    beat = np.exp(-(((since - 0.2) / 0.014) ** 2)) + 0.2 * np.exp(-(((since - 0.45) / 0.05) ** 2))
    return np.round(beat + np.random.default_rng(2).normal(0, 0.01, len(seconds)), 4)


def breaths(length_s, rate_hz=RATE_HZ):
    return np.round(np.sin(2 * np.pi * np.arange(round(length_s * rate_hz)) / rate_hz / 4), 4)


def written(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def table(folder, length_s):
    seconds = np.arange(round(length_s * RATE_HZ)) / RATE_HZ
    return written(folder / "walk.csv", table_text("time,PPG", seconds, ppg(length_s)))


def interval_list(folder, length_s):
    return written(folder / "strap.txt", table_text("", intervals_ms(length_s)))


def timed_intervals(folder, length_s):
    """As a phone stamps them: when their packet comes, once a second."""
    values = intervals_ms(length_s)
    stamps = (START_S + np.ceil(np.cumsum(values) / 1000).astype(int)) * 1000 + 40
    return written(folder / "logger.csv", table_text("timestamp,rr", stamps, values))


def hrm(folder, length_s):
    top = (
        "[Params]\nVersion=106\nSMode=00000000\nDate=20250615\nStartTime=15:06:40.0\n"
        "Interval=238\n\n[IntTimes]\n00:01:00.0\t72\t70\t72\t75\n\n[HRData]"
    )
    return written(folder / "run.hrm", table_text(top, intervals_ms(length_s)))


def kubios(folder, length_s):
    values = intervals_ms(length_s) / 1000
    top = (
        "HRV ANALYSIS RESULTS - 15-Jun-2025 16:00:00\n\nKubios HRV Standard\nMean RR:,833\n\n"
        "RR INTERVAL DATA and SPECTRUM ESTIMATES\n,SAMPLE 1\n,RR Data,,FFT spectrum\n"
        ",Time,RR interval,Frequency,PSD\n,(s),(s),(Hz),(ms^2/Hz)"
    )
    spectrum = [f"{n / 300:.4f},{n % 7}" if n < 20 else "," for n in range(len(values))]
    columns = [""] * len(values), np.round(np.cumsum(values), 3), values, spectrum
    return written(folder / "rest_hrv.csv", table_text(top, *columns))


def labchart_block(length_s, timed=True, after_s=0):
    days = (START_S + after_s) / 86_400 + 25_569
    top = (
        f"Interval=\t0.02 s\nExcelDateTime=\t{days:.16e}\t15/06/2025 15:06:40\n"
        "TimeFormat=\tStartOfBlock\nDateFormat=\t\nChannelTitle=\tCO2\tO2\tPulse\n"
        "Range=\t10.000 V\t10.000 V\t2.000 mV\nUnitName=\tmmHg\t%\t*"
    )
    pulse = [
        f"{value}\t#* stand up " if n == 100 else value for n, value in enumerate(ppg(length_s))
    ]
    times = [np.round(np.arange(len(pulse)) / RATE_HZ, 2)] * timed
    return table_text(top, *times, breaths(length_s), [18.5] * len(pulse), pulse, separator="\t")


def labchart(folder, length_s):
    return written(folder / "chart.txt", labchart_block(length_s))


def _lights(length_s):
    pulse = ppg(length_s, 25)
    levels = {"PI": 170_000, "PR": 150_000, "PG": 12_000}
    return {tag: np.rint(level - 400 * pulse).astype(int) for tag, level in levels.items()}


def emotibit_raw(folder, length_s):
    lines = ["499960,0,1,RB,1,100,2025-06-15_15-06-40-000000"]
    lights = _lights(length_s)
    for first in range(0, len(lights["PI"]) - 2, 3):
        for tag, values in lights.items():
            payload = ",".join(map(str, values[first : first + 3]))
            lines.append(f"{500_000 + 40 * first},{len(lines) % 65536},3,{tag},1,100,{payload}")
        if first == 51:
            lines.append(f"502000,{len(lines)},2,UN,1,100,2025-06-15_15-06-42-040000,stand up")
    return written(folder / "take.csv", "\n".join(lines) + "\n")


def emotibit(folder, length_s):
    top = "LocalTimestamp,EmotiBitTimestamp,PacketNumber,DataLength,TypeTag,ProtocolVersion,"
    for tag, values in _lights(length_s).items():
        rows = [
            f"{START_S + n / 25:.6f},{500_000 + 40 * n}.000,{n // 3},3,{tag},1,100,{value}"
            for n, value in enumerate(values)
        ]
        written(
            folder / "take" / f"take_{tag}.csv", table_text(f"{top}DataReliability,{tag}", rows)
        )
    return folder / "take"


def bids(folder, length_s, stem="sub-01_task-rest"):
    facts = {"SamplingFrequency": RATE_HZ, "StartTime": -2, "Columns": ["cardiac", "respiratory"]}
    written(folder / f"{stem}_physio.json", json.dumps(facts))
    text = table_text("", ppg(length_s), breaths(length_s), separator="\t")
    return written(folder / f"{stem}_physio.tsv.gz", gzip.compress(text.encode(), 1))


def _xdf_chunk(tag, content):
    return struct.pack("<BIH", 4, len(content) + 2, tag) + content


def xdf_stream(number, name, kind, rate_hz, times_s, samples, labels=(), offset_s=0.0):
    """`times_s` are by the recorder's clock, and the stream's own is `offset_s` behind."""
    words = isinstance(samples[0], str)
    rows = samples if words else np.asarray(samples, "<f4").reshape(len(times_s), -1)
    channels = "".join(f"<channel><label>{label}</label></channel>" for label in labels)
    header = (
        f"<info><name>{name}</name><type>{kind}</type><nominal_srate>{rate_hz}</nominal_srate>"
        f"<channel_count>{1 if words else rows.shape[1]}</channel_count>"
        f"<channel_format>{'string' if words else 'float32'}</channel_format>"
        f"<desc><channels>{channels}</channels></desc></info>"
    )
    own = struct.pack("<I", number)
    chunks = [_xdf_chunk(2, own + header.encode())]
    for first in range(0, len(rows), 250):
        part = [
            struct.pack("<Bd", 8, time_s - offset_s)
            + (bytes([1, len(row)]) + row.encode() if words else row.tobytes())
            for time_s, row in zip(
                times_s[first : first + 250], rows[first : first + 250], strict=True
            )
        ]
        chunks.append(_xdf_chunk(3, own + struct.pack("<BI", 4, len(part)) + b"".join(part)))
        chunks.append(_xdf_chunk(4, own + struct.pack("<dd", times_s[first] - offset_s, offset_s)))
    return b"".join(chunks)


def xdf(folder, length_s, *more):
    """The pulse comes from a second computer, with a clock of its own and jitter."""
    seconds = 100 + np.arange(round(length_s * RATE_HZ)) / RATE_HZ
    jitter = np.random.default_rng(3).uniform(0, 0.004, len(seconds))
    header = b"<info><version>1.0</version><datetime>2025-06-15T17:06:40+0200</datetime></info>"
    streams = [
        xdf_stream(1, "belt", "Respiration", RATE_HZ, seconds, breaths(length_s)),
        xdf_stream(2, "clip", "PPG", RATE_HZ, seconds + jitter, ppg(length_s), offset_s=-4321.5),
        xdf_stream(3, "task", "Markers", 0, [102.0], ["stand up"], offset_s=77),
    ]
    return written(folder / "lab.xdf", b"".join([b"XDF:", _xdf_chunk(1, header), *streams, *more]))


def xdf_of(path, *streams):
    return written(path, b"".join([b"XDF:", _xdf_chunk(1, b"<info></info>"), *streams]))


def fit(folder, length_s, pause_s=0):
    """A record every few seconds, as in smart recording, and a pause half way."""
    values = intervals_ms(length_s)
    seconds = np.ceil(np.cumsum(values) / 1000).astype(int)
    edges, file = seconds.searchsorted(np.arange(seconds[-1] + 2)), Fit()
    for second in range(seconds[-1] + 1):
        file.hrv(values[edges[second] : edges[second + 1]])
        if second % 3 == 0 or second in (length_s // 2, seconds[-1]):
            file.record(second + pause_s * (second > length_s // 2), 72, (139, "H", 3810))
    return written(folder / "watch.fit", file.whole())


def book(path, sheets):
    import openpyxl

    workbook = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        for row in rows:
            sheet.append(row)
    workbook.save(path)
    return path


def workbook(folder, length_s):
    rows = [[n / RATE_HZ, value] for n, value in enumerate(ppg(length_s).tolist())]
    sheets = {"About": [["Study notes"]], "Data": [["Walk"], [], ["Time (s)", "PPG"], *rows]}
    return book(folder / "walk.xlsx", sheets)


def matlab(folder, length_s):
    from scipy.io import savemat

    variables = {"ppg": ppg(length_s), "resp": breaths(length_s), "Fs": RATE_HZ, "age": 31}
    savemat(folder / "walk.mat", variables, do_compression=True)
    return folder / "walk.mat"


def matlab_73(path, variables):
    """As MATLAB lays it out: a title before the HDF5, arrays on their side, text in UTF-16."""
    import h5py

    def put(group, name, value):
        if isinstance(value, dict):
            made, kind = group.create_group(name), "struct"
            for key, inner in value.items():
                put(made, key, inner)
        elif isinstance(value, list):
            refs = group.file.require_group("#refs#")
            cells = [[put(refs, f"{name}{n}", cell).ref] for n, cell in enumerate(value)]
            made, kind = group.create_dataset(name, data=cells, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            codes = np.array([[ord(letter)] for letter in value], np.uint16)
            made, kind = group.create_dataset(name, data=codes), "char"
        else:
            numbers = np.atleast_2d(np.asarray(value, float)).T
            made, kind = group.create_dataset(name, data=numbers), "double"
        made.attrs["MATLAB_class"] = np.bytes_(kind)
        return made

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(116) + bytes(8) + b"\0\x02IM")
    return path


OF_INTERVALS = (interval_list, timed_intervals, hrm, kubios, fit)
OF_PULSES = (labchart, emotibit, emotibit_raw, bids, xdf, workbook, matlab)
