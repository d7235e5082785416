import pytest
from rich.cells import cell_len

from breathline.cli.output import subject_table
from breathline.cli.output.subject_table import SubjectTable
from breathline.console import screen
from tests.support.viewers import alert, event, printed, second, stored, vitals

WELL = {"heart_rate_bpm": 72.0, "spo2_pct": 97.0, "temperature_c": 33.1}


def showing(**rows):
    table = SubjectTable({})
    table.on_recorder_status(stored(*rows))
    for name, columns in rows.items():
        table.on_samples(name, second(0))
        table.on_rows(name, "vitals", [vitals(1, 14.0, name) | WELL | columns])
    return table


@pytest.mark.parametrize("width", [100, 80, 64])
def test_long_names_are_cut_and_the_vitals_stay_whole(capsys, width):
    rows = {"W" * 78 + "-1": {}, "W" * 78 + "-2": {"core_temperature_c": 38.4}, "訓練生" * 8: {}}
    table = showing(**rows)
    table._console.width = width
    table.print()
    lines = capsys.readouterr().out.splitlines()
    assert max(map(cell_len, lines)) <= width
    assert [line.split()[1:8] for line in lines[2:5]] == [
        ["up", "14.0", "72", "97", "%", "33.1", core] for core in ("-", "38.4", "-")
    ]
    assert [line.split()[0][-2:] for line in lines[2:4]] == ["-1", "-2"]


def test_a_rate_beyond_the_range_is_shouted(capsys):
    beyond = {"resp_rate_bpm": None, "resp_status": "too_slow", "spo2_status": "too_low"}
    table = showing(A=beyond | {"heart_rate_bpm": None, "heart_status": "too_fast"})
    header, _, line, *_ = printed(table, capsys)
    assert line.startswith("A up TOO SLOW TOO FAST TOO LOW 33.1")
    assert "Core" not in header


def test_who_has_signed_out_is_only_counted(capsys):
    table, status = showing(A={}, B={}), stored("A", "B")
    status["subjects"]["A"] = status["subjects"]["A"] | {"signed_out": True, "ended": True}
    table.on_recorder_status(status)
    assert [line[:12] for line in printed(table, capsys)[2:4]] == ["B up 14.0 72", "1 signed out"]


def test_an_old_result_is_not_shown_although_samples_come(capsys, monkeypatch):
    table = showing(A={})
    later_s = screen.monotonic() + 40
    monkeypatch.setattr(screen, "monotonic", lambda: later_s)
    table.on_samples("A", second(-3600))
    assert printed(table, capsys)[2].startswith("A silent - - - -")
    table.on_samples("A", second(1))
    assert printed(table, capsys)[2].startswith("A up stale - - -")
    table.on_recorder_status({"subjects": {"A": {"ended": True}}})
    assert printed(table, capsys)[2].startswith("A ended stale - - -")
    assert printed(table, capsys, closing=True)[2].startswith("A ended 14.0 72 97 %")


def test_a_lagging_device_is_named_and_its_old_results_are_not_shown(capsys):
    table = showing(A={})
    for lag_s, line in [(0.3, "A up 14.0"), (7.2, "A 7 s late 14.0"), (45, "A 45 s late stale -")]:
        table.on_pack_status("A", {"live": True, "link": "up", "devices": [{"lag_s": lag_s}]})
        assert printed(table, capsys)[2].startswith(line)


def test_who_has_signed_out_leaves_no_complaint_behind(capsys):
    table, status = showing(A={}, B={}), stored("A", "B")
    for name in "AB":
        table.on_pack_status(name, {"devices": [{"link": "down", "detail": "Not found."}]})
    status["subjects"]["A"] = status["subjects"]["A"] | {"signed_out": True, "ended": True}
    table.on_recorder_status(status)
    assert [line for line in printed(table, capsys) if "found" in line] == ["B: Not found."]


def test_a_fall_stays_on_top_of_newer_alerts_and_the_bell_recalls_it(capsys, monkeypatch):
    table = showing(A={})
    table.on_rows("A", "events", [alert(1, "battery", "notice")])
    assert not table._should_ring()
    table.on_rows("A", "events", [alert(2, "fall", "grave", "Fell and is down")])
    assert [table._should_ring(), table._should_ring()] == [True, False]
    table.on_rows("A", "events", [event(3, "alert", "fall", "acknowledged")])
    assert not table._should_ring()
    monkeypatch.setattr(subject_table, "_REMIND_S", 0.0)
    assert table._should_ring()
    table.on_rows("A", "events", [alert(4 + n, f"silent {n}", "warning") for n in range(5)])
    lines = printed(table, capsys)
    assert lines[:2] == ["Alert A: Fell and is down [grave, seen]", "Alert A: silent 4 [warning]"]
    assert lines[4] == "and 3 more open: 2 warning, 1 notice"
