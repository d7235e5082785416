"""Every argument of `analyze` and `subscribe` either works or raises InputError."""

import asyncio
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import breathline
from breathline import InputError
from tests.support.files import table_text, wave

PPG = wave(1600, 50)


class Swing(breathline.WindowCore):
    def measure(self, window):
        window.row["swing"] = float(np.ptp(window.signals["ppg"].values))


class Unfinished(breathline.WindowCore):
    pass


async def too_late(frame):
    pass


def quickly(signals=PPG, rate_hz=50, **arguments):
    return breathline.analyze(
        signals, rate_hz, **{"nodes": ["window"], "then": [Swing()], **arguments}
    )


@pytest.mark.parametrize(
    "arguments",
    [
        {"then": [Swing]},
        {"then": Swing},
        {"then": Swing()},
        {"then": iter([Swing()])},
        {"nodes": "window"},
        {"nodes": {"type": "window"}},
        {"rate_hz": "50"},
        {"rate_hz": np.int32(50)},
        {"rate_hz": {"ppg": np.float32(50)}},
        {"use": None},
        {"use": {"ppg"}},
        {"signals": pa.table({"ppg": PPG})},
        {"signals": pa.record_batch({"ppg": PPG})},
        {"signals": pa.chunked_array([PPG[:9], PPG[9:]])},
        {"signals": pl.DataFrame({"ppg": PPG})},
        {"signals": pd.DataFrame({"PPG": PPG}, dtype="Float64")},
        {"signals": np.rec.fromarrays([PPG], names="ppg")},
        {"signals": list(map(str, PPG))},
    ],
    ids=range(18),
)
def test_what_is_plainly_meant_works(arguments):
    assert quickly(**arguments).table()["swing"].to_pylist() == [np.ptp(PPG)]


def test_numbers_name_subjects_and_columns_and_files_are_joined(tmp_path):
    assert quickly(subject=np.int64(7)).table()["subject"].to_pylist() == ["7"]
    paths = [tmp_path / "walk_a.csv", tmp_path / "walk_b.csv"]
    for path, label in zip(paths, ("finger", "ECG"), strict=True):
        path.write_text(table_text(f"t,subject,{label}", np.arange(1600) / 50, [7] * 1600, PPG))
    assert quickly(paths[0], "50", channels={"ppg": 3}, time_column=1).table().num_rows == 1
    joined = breathline.read(paths, join=True, channels={"ppg": "finger"})
    assert (joined.subject, [c.name for c in joined.channels]) == ("walk", ["ppg", "ecg"])
    with pytest.raises(InputError, match="join=True"):
        breathline.read(paths)


def test_intervals_need_no_rate_and_core_temperature_is_a_channel():
    for rate_hz in (None, 1):
        assert breathline.read({"beat_interval": [750] * 40}, rate_hz).duration_s == pytest.approx(
            30
        )
    [channel] = breathline.read({"core_temperature": [38.0] * 9}, 1).channels
    assert (channel.name, channel.kind) == ("core_temperature", "temperature")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"then": Unfinished}, "defines `measure`"),
        ({"then": [dict]}, "cannot be made into a node"),
        ({"then": too_late}, "plain function"),
        ({"then": lambda: None}, "plain function"),
        ({"nodes": ["bandpass"]}, "Put 'window' before it"),
        ({"rate_hz": True}, "rate_hz"),
        ({"rate": 50}, "did you mean 'rate_hz'"),
        ({"subject": ["a", "b"]}, "one name"),
        ({"signals": pa.table({"time_s": PPG, "value": PPG})}, "only the signals"),
        ({"signals": {"ppg": PPG, "PPG": PPG}}, "a name of its own"),
        ({"signals": PPG + 1j}, "not an array of numbers"),
    ],
    ids=range(11),
)
def test_what_would_do_nothing_or_the_wrong_thing_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        quickly(**arguments)


ODD = [
    None, True, 0, -1, 7, 1e-300, 10**400, np.nan, np.inf, 1j, "", " ", "\0", "x", b"x", Path("x"),
    [], [None], [[1], [2, 3]], ["x", 3], {}, {1: 2}, {"ppg": None}, {"type": 3}, set(),
    object(), int, np.array(3), np.array([1, 2]), np.array(["2024-01-01"], "M8[s]"),
    pd.Series([1, None]),
    pd.DataFrame(), pa.table({}), pa.array(["x"]), (n for n in range(3)), {"beat_interval": [9e9]},
]  # fmt: skip


@pytest.mark.parametrize("from_file", [False, True])
def test_no_argument_of_analyze_gives_a_raw_exception(tmp_path, from_file):
    path = tmp_path / "a.csv"
    path.write_text(table_text("PPG", PPG[:20]))
    names = ["signals", "rate_hz", "method", "nodes", "then", "use", "subject"]
    names += ["channels", "time_column", "time_unit", "time_zone", "encoding", "join"] * from_file
    refused = 0
    for name, value in ((name, value) for name in names for value in ODD):
        usual = {"signals": path if from_file else PPG[:20], "rate_hz": 50}
        usual |= {} if name == "method" else {"nodes": ["window"]}
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                breathline.analyze(**{**usual, name: value}).table()
        except InputError as error:
            assert "seems damaged" not in str(error), (name, value)
            refused += 1
    assert refused > len(names) * len(ODD) * 0.7


async def first_of(**arguments):
    async with asyncio.timeout(20):
        return await anext(breathline.subscribe(**arguments))


async def test_a_misspelt_topic_is_refused_at_once():
    with pytest.raises(InputError, match="did you mean 'vitals'"):
        await first_of(topic="vital")


@pytest.mark.parametrize("name", ["broker", "site", "topic", "subject", "settings"])
async def test_no_argument_of_subscribe_gives_a_raw_exception(monkeypatch, name):
    async def unreachable(address):
        raise InputError("There is no broker.")

    monkeypatch.setattr("breathline.api.live.probe", unreachable)
    for value in ODD:
        with pytest.raises(InputError):
            await first_of(**{"broker": "mqtt://127.0.0.1:1", "site": "gym", name: value})
