"""Each flag that a refusal suggests is followed, and must lead to a recording that can be used."""

import re
import shlex

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from breathline.cli.flags.file_flags import with_file_flags
from bus.plumbing.errors import InputError
from pipeline.batch.analyze import check_usable
from pipeline.batch.inputs import open_inputs
from tests.support import cases, samples
from tests.support.files import blocks_of, table_text
from tests.support.samples import START_S, written

PPG, MS = samples.ppg(12), samples.intervals_ms(60)
SECONDS, ENDS_S = np.arange(len(PPG)) / 50, np.cumsum(MS) / 1000
COUNTS = np.rint(500 + 100 * PPG).astype(int)
HISS = np.random.default_rng(0).normal(size=len(PPG)).round(3)
_FLAG = r'--(?:channel (?:"[^"]*"|\w+=\w+)|(?:rate|time-\w+|date-order|decimal) [\w]+)'


def _emotibit_back(path):
    text = (samples.emotibit(path.parent, 12) / "take_PG.csv").read_text()
    return text + text.partition("\n")[2].replace(",1,100,1", ",1,100,2")


# By the file's name: its text, and the flags that were given already.
REFUSED = {
    "no_rate.csv": table_text("PPG", PPG),
    "walk_50hz.csv": table_text("PPG", PPG),
    "bare.txt": table_text("", PPG),
    "counts.txt": table_text("", COUNTS),
    "named_oddly.csv": table_text("Sensor A (raw)", COUNTS),
    "shapeless.csv": table_text("time_s,A0", SECONDS, HISS),
    "shapeless_bare.txt": (table_text("", HISS), "--rate 50"),
    "ppg_by_name.txt": (table_text("", samples.ecg(20, 130)), "--rate 130"),
    "slow.csv": table_text("time_s,level", range(60), 70 + np.arange(60) % 3),
    "two_unknown.csv": table_text("time_s,A0,A1", SECONDS, HISS, PPG),
    "unit.csv": table_text("RR [ticks]", MS),
    "coarse.csv": table_text("time,PPG", [f"2025-06-15 15:0{s // 6:.0f}" for s in SECONDS], PPG),
    "coarse_chosen.csv": (
        table_text("time,PPG", [f"2025-06-15 15:0{s // 6:.0f}" for s in SECONDS], PPG),
        "--time-column 1",
    ),
    "dates.csv": table_text("time,PPG", [f"01/02/2024 12:00:{s:06.3f}" for s in SECONDS], PPG),
    "one_or_two.csv": (table_text("", COUNTS, COUNTS), "--rate 50 --channel ppg=1"),
    "thousands.csv": table_text(
        "t_ms\tPPG", range(0, 12_000, 20), [f"1,{n}" for n in COUNTS], separator="\t"
    ),
    "steps_of_one.csv": table_text("time,PPG", range(len(PPG)), PPG),
    "odd_steps.csv": table_text("time,PPG", np.arange(len(PPG)) * 0.5, PPG),
    "back.csv": table_text("time,PPG", SECONDS % 6, PPG),
    "beats_back.csv": table_text("time,RR", START_S + ENDS_S - 3600 * (ENDS_S > 30), MS),
    "IBI.csv": table_text(f"{START_S}.0, IBI", ENDS_S + 90 * (ENDS_S < 30), MS / 1000),
    "emotibit_back.csv": _emotibit_back,
}


def _options(flags):
    """As the command line parses them."""
    found, app = [], typer.Typer()
    app.command()(with_file_flags(lambda options: found.append(options)))
    CliRunner().invoke(app, shlex.split(flags), catch_exceptions=False)
    return found[0]


def _used(path, flags):
    [item] = open_inputs([path], _options(flags))
    if isinstance(item, InputError):
        raise item
    check_usable(item)
    return blocks_of(item)


def assert_advice_works(path, given=""):
    with pytest.raises(InputError) as refusal:
        _used(path, given)
    advice = re.findall(rf"{_FLAG}(?: {_FLAG})*", str(refusal.value))
    assert advice, refusal.value
    for flags in advice:
        blocks = _used(path, f"{given} {flags.replace('HZ', '50')}")
        kinds = re.findall(r'--channel "?(\w+)=', flags)
        assert blocks and set(kinds) <= set(blocks), flags


@pytest.mark.parametrize("name", REFUSED)
def test_each_suggestion_works(tmp_path, name):
    text, given = REFUSED[name] if isinstance(REFUSED[name], tuple) else (REFUSED[name], "")
    path = tmp_path / name
    assert_advice_works(written(path, text(path) if callable(text) else text), given)


@pytest.mark.parametrize(
    "name",
    ["mat_wide_complex.mat", "ppg.mat", "sensor.mat", "morning.txt", "rr_unknown_unit.csv"],
)
def test_each_suggestion_for_a_case_works(tmp_path, name):
    assert_advice_works(cases.write(tmp_path, name))


def test_a_flag_beats_the_shape_and_the_name(tmp_path):
    assert set(
        _used(written(tmp_path / "a.txt", table_text("", MS)), "--channel ppg=1 --rate 50")
    ) == {"ppg"}
    path = written(tmp_path / "rr.txt", table_text("", COUNTS))
    assert set(_used(path, "--rate 50")) == {"ppg"}
    assert set(_used(path, "--rate 50 --channel ecg=1")) == {"ecg"}
    assert set(_used(path, "--rate 50 --channel beat_interval=1")) == {"beat_interval"}
    [chosen] = open_inputs([written(path, table_text("", HISS))], _options("--rate 50"), ["ppg"])
    assert [channel.name for channel in chosen.channels] == ["ppg"]
