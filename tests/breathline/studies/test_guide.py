"""docs/guides/study.md, followed to the letter."""

import re
import shlex

import pandas as pd

from tests.support.archives import everything_in
from tests.support.damage import run
from tests.support.forked import breathline
from tests.support.parts import ROOT


def blocks(language):
    page = (ROOT / "docs/guides/study.md").read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


def test_three_days_become_a_summary_a_report_and_a_copy_to_share(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    for name, language in (("people.csv", "csv"), ("day.toml", "toml")):
        (tmp_path / name).write_text(blocks(language)[0], encoding="utf-8")
    for line in "".join(blocks("sh")).splitlines():
        arguments = shlex.split(line)[1:]
        if arguments[0] == "run":
            breathline(*arguments)
        else:
            assert (done := run(*arguments)).status == 0, done.said
    exec(blocks("python")[0], {})
    assert re.search(r"Red +Anna +\d", capsys.readouterr().out)

    summary = pd.read_csv("summary.csv")
    assert list(summary.subject) == ["Anna", "Max", "Zoë"] * 3
    assert list(summary.max_heart_rate_bpm[:3]) == [191, 194, 176]
    assert summary.load.between(2, 12).all()
    assert summary.resting_heart_rate_bpm.between(55, 80).all()
    assert summary.recovery_60_bpm.between(30, 100).all()
    page = (tmp_path / "study.html").read_text(encoding="utf-8")
    assert "These days are simulated" in page
    assert "running <small>3 days" in page
    for name in ("vitals.csv", "study-markers.csv"):
        assert pd.read_csv(name).groupby(["archive", "group", "subject"]).ngroups == 9

    shared, kept = pd.read_csv("shared/summary.csv"), summary[summary.subject != "Zoë"]
    assert list(shared.subject) == ["P01", "P02"] * 3
    assert (list(shared.load), list(shared.group)) == (list(kept.load), list(kept.group))
    names = 'anna|zoë|zo%c3%ab|=max/|"max"'.encode()
    assert len(set(re.findall(names, everything_in(tmp_path / "day1")))) == 5
    assert not re.findall(names, everything_in(tmp_path / "shared"))
