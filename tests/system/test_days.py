"""From one run to the next: resuming, damage, leftovers and renamed settings.

The commands run in this process, since no process is killed.
"""

import contextlib
import json
import math
import sys
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest

from breathline.cli.output.subject_table import SubjectTable
from breathline.cli.session import Session, run_whole
from bus.messages import payload
from bus.messages.records import NS, Batch, Block, Channel
from bus.plumbing.errors import InputError
from gateway.clocks import host_clock
from gateway.clocks.pace import Pace
from gateway.delivery.backlog import last_of_earlier_days
from gateway.delivery.lane import Lane
from gateway.delivery.outbox import Outbox, Stream, Update
from gateway.packs.pack import PackState
from pipeline.batch.backlog import BacklogArchives
from pipeline.batch.verify import verify
from pipeline.settings.file import Settings, load_settings, parse_settings
from pipeline.settings.outboxes import claim_outbox
from pipeline.settings.packs import outbox_of
from storage.archive.reading.reader import Archive
from tests.support.processes import write_settings
from tests.support.station import Shelf, recording, samples_of, until, worn_gateway

HOUR_NS = 3600 * NS
STREAM = "1" * 32
WINDOWS = '[[graph.node]]\ntype = "window"'


@pytest.fixture(autouse=True)
def own_state(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setattr(sys, "setswitchinterval", lambda interval_s: None)


def run(settings, out, duration_s, resume=False):
    session = Session(
        load_settings(settings), out, duration_s, Pace(math.inf), False, resume=resume
    )
    run_whole(session, SimpleNamespace(asked=False))
    return Archive(out)


def leave_unsent(folder, subject, times_ns, live=True, confirmed=0):
    """An outbox as a kill leaves it, with a second of samples at each time."""
    ppg, end_ns = Channel("ppg", "ppg", 50.0), times_ns[-1] + NS
    messages = [
        payload.encode(STREAM, seq, Batch(ns + NS, (Block.even(ppg, ns, np.arange(50) - 50),)))
        for seq, ns in enumerate(times_ns, confirmed + 1)
    ]
    state = json.dumps(vars(PackState("old", times_ns[0], 1, end_ns, end_ns)))
    stream = Stream(subject, STREAM, live, confirmed + len(messages), confirmed, state)
    with contextlib.closing(Outbox(folder)) as outbox:
        outbox.commit([Update(stream, messages, True)])


def test_resume_carries_on_a_finished_archive_and_the_refusal_names_it(tmp_path):
    settings, out = write_settings(tmp_path / "a.toml", ["S"], extra=WINDOWS), tmp_path / "day"
    with pytest.raises(InputError, match="no archive"):
        run(settings, out, 40, resume=True)
    assert run(settings, out, 40).info["state"] == "finished"
    with pytest.raises(InputError, match="--resume"):
        run(settings, out, 60)
    archive = run(settings, out, 20, resume=True)
    assert archive.table("vitals")["window_end_s"].to_pylist() == [30, 40, 50, 60]
    assert (archive.sample_counts("S")["ppg"], archive.info["state"]) == (6000, "finished")
    assert verify(out).faults == verify(out).gaps == []


@pytest.mark.parametrize("damage", ["garbled", "gone"])
def test_the_day_goes_on_without_its_journal(tmp_path, monkeypatch, damage):
    settings, out = write_settings(tmp_path / "a.toml", ["S"], extra=WINDOWS), tmp_path / "day"
    with monkeypatch.context() as killed:
        killed.setattr(
            "storage.archive.writing.writer.ArchiveWriter.close", lambda w, *_: w.flush_all()
        )
        run(settings, out, 40)
    for path in out.glob("journal/all.sqlite*"):
        path.unlink()
    if damage == "garbled":
        (out / "journal/all.sqlite").write_bytes(b"not a database" * 500)
    archive = run(settings, out, 60)
    assert archive.table("vitals")["window_end_s"].to_pylist() == [30, 40, 50, 60]
    assert len(np.unique(samples_of(out, "S")["ppg"].time_ns)) == 6000
    assert archive.sample_counts("S")["ppg"] == 6000


def test_a_failing_terminal_ends_no_recording(tmp_path, monkeypatch, caplog):
    async def show(*_):
        raise OverflowError

    monkeypatch.setattr(SubjectTable, "show", show)
    monkeypatch.setattr(SubjectTable, "print", lambda _: 1 / 0)
    archive = run(write_settings(tmp_path / "a.toml", ["S"], extra=WINDOWS), tmp_path / "day", 5)
    assert (archive.sample_counts("S")["ppg"], archive.info["state"]) == (500, "finished")


def test_yesterdays_play_goes_into_an_archive_of_its_own(tmp_path, monkeypatch, capsys):
    settings = write_settings(tmp_path / "a.toml", ["S"], extra=WINDOWS)
    yesterday_ns = host_clock.now_ns() - 24 * HOUR_NS
    leave_unsent(tmp_path / "a-outbox", "S", [yesterday_ns + n * NS for n in range(3)], live=False)
    start_ns, end_ns = run(settings, tmp_path / "today", 6).span("S")
    assert start_ns > yesterday_ns + 23 * HOUR_NS and end_ns - start_ns == 6 * NS
    (backlog,) = tmp_path.glob("test-backlog-*")
    assert str(backlog) in capsys.readouterr().out
    assert Archive(backlog).span("S") == (yesterday_ns, yesterday_ns + 3 * NS)
    assert verify(backlog).samples == {"S": 150}


@pytest.mark.parametrize("known", [False, True])
async def test_a_worn_backlog_enters_only_the_archive_that_it_belongs_to(tmp_path, known):
    yesterday_ns, shelf = host_clock.now_ns() - 24 * HOUR_NS, Shelf(Ann=["A:1"])
    keeper, root = BacklogArchives(parse_settings(WINDOWS), [tmp_path]), tmp_path / "archive"
    if known:
        leave_unsent(tmp_path / "g-outbox", "Ann", [yesterday_ns - NS])
        async with (
            recording(tmp_path) as (_, client, _),
            worn_gateway(tmp_path, client.address, Shelf()) as gateway,
        ):
            await until(lambda: not gateway.waiting)
    leave_unsent(tmp_path / "g-outbox", "Ann", [yesterday_ns], confirmed=1)
    leave_unsent(tmp_path / "g-outbox", "Gone", [yesterday_ns])
    with contextlib.closing(Outbox(tmp_path / "g-outbox")) as outbox:  # as if killed after this
        lane = next(Lane(stream) for stream in outbox.streams() if stream.subject == "Gone")
        keeper.keep(lane, iter(outbox.read("Gone", 0, 9)), yesterday_ns + NS)
    async with (
        recording(tmp_path) as (recorder, client, _),
        worn_gateway(tmp_path, client.address, shelf, keeper=keeper),
    ):
        await until(
            lambda: len(shelf.sent) > 20 and "-backlog-" in str(recorder.status["warnings"])
        )
    assert Archive(root).subjects == ["Ann"]
    assert Archive(root).sample_counts("Ann") == {"ppg": len(shelf.sent) + 100 * known}
    kept = verify(keeper.places[0]).samples
    assert kept == ({"Gone": 50} if known else {"Gone": 50, "Ann": 50})


@pytest.mark.parametrize(
    ("now_h", "hours", "last"),
    [
        (1, [-2, -1, 0], 0),  # across midnight
        (16, [8, 12, 15], 0),  # a long day with no recorder
        (16, [7, 8, 15], 2),
        (16, [7, 8], 2),
        (9, [-8, -4, -1, 2, 5, 8], 3),  # a gateway that was left running
    ],
)
def test_where_an_earlier_day_ends(tmp_path, now_h, hours, last):
    midnight_ns = round(datetime(2026, 5, 4).astimezone().timestamp()) * NS
    leave_unsent(tmp_path, "S", [midnight_ns + hour * HOUR_NS for hour in hours])
    with contextlib.closing(Outbox(tmp_path)) as outbox:
        lane = Lane(outbox.streams()[0])
        assert last_of_earlier_days(outbox, lane, midnight_ns + now_h * HOUR_NS) == last


def test_a_renamed_settings_file_keeps_its_outbox_and_none_is_stranded_silently(tmp_path, caplog):
    (path := tmp_path / "old.toml").write_text('site = "gym"')
    leave_unsent(claim_outbox(load_settings(path)), "S", [NS])
    (other := tmp_path / "other.toml").write_text('site = "gym"')
    assert not claim_outbox(load_settings(other)).exists()
    outbox = claim_outbox(load_settings(path := path.rename(tmp_path / "new.toml")))
    assert (outbox / "outbox.sqlite").exists() and "holds" not in caplog.text
    path.write_text('site = "field"')
    assert claim_outbox(load_settings(path)) != outbox
    assert f"The outbox {outbox} holds 1 messages" in caplog.text
    released = outbox_of(Settings("earlier", path=tmp_path / "gone.toml"))
    leave_unsent(released, "S", [NS, 2 * NS])
    claim_outbox(load_settings(other))
    assert f"The outbox {released} holds 2 messages" in caplog.text
