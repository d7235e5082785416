import shutil
import signal
from dataclasses import replace

import fsspec
import pytest

from bus.plumbing.errors import InputError
from pipeline.batch.reprocess import plan_jobs, reprocess, run_task
from pipeline.batch.verify import verify
from pipeline.graph import GraphPlan
from storage.archive.reading.reader import Archive
from tests.support.archives import make_archive
from tests.support.cluster import cluster, kill_a_busy_worker
from tests.support.damage import run
from tests.support.forked import command
from tests.support.simulated import simulated, simulated_recording

SUBJECTS = [f"S/{number}" for number in range(1, 7)]
BURG = GraphPlan.of_method("burg")


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    recordings = [
        replace(simulated_recording(simulated(seed), 130), subject=subject)
        for seed, subject in enumerate(SUBJECTS, 1)
    ]
    return make_archive(tmp_path_factory.mktemp("source") / "day", recordings)


def contents(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


def same_tables(one, other):
    for table in ("vitals", "heart", "beats", "events"):
        rows = [sorted(Archive(a).table(table).to_pylist(), key=repr) for a in (one, other)]
        assert rows[0] == rows[1], table


def test_local_workers_give_the_recorded_rows_and_leave_the_archive_alone(source):
    before = contents(source)
    done = run("reprocess", source, "--workers", 2)
    assert done.status == 0, done.said
    same_tables(done.out.split("Results: ")[1].strip(), source)
    assert contents(source) == before


def test_a_cluster_gives_the_same_rows_though_a_worker_is_killed(source, tmp_path):
    with cluster(tmp_path, 2) as (address, workers):
        # It is given subjects and finishes none, so the job cannot be over before the kill.
        workers[0].popen.send_signal(signal.SIGSTOP)
        flags = ("--scheduler", address, "--out", tmp_path / "out")
        with command(tmp_path / "log", "reprocess", source, *flags) as job:
            kill_a_busy_worker(workers, tmp_path / "out")
            job.ends()
    same_tables(tmp_path / "out", source)
    assert verify(tmp_path / "out").faults == []


def test_it_goes_on_where_it_was_and_overwrites_nothing(source, tmp_path):
    out = str(tmp_path / "out")
    (job,) = plan_jobs([str(source)], out, BURG)
    assert [run_task(task) for task in job.tasks[:3]] == ["", "", ""]
    next(tmp_path.glob("out/vitals/*")).write_bytes(b"cut short")
    jobs = plan_jobs([str(source)], out, BURG)
    assert len(jobs[0].tasks) == 4
    assert reprocess(jobs, workers=1) == []
    assert plan_jobs([str(source)], out, BURG)[0].tasks == []
    assert set(Archive(out).table("vitals")["subject"].to_pylist()) == set(SUBJECTS)
    assert Archive(out).table("vitals") != Archive(source).table("vitals")
    for taken in (out, str(source), str(source / "results")):
        with pytest.raises(InputError, match=r"overwritten|untouched"):
            plan_jobs([str(source)], taken, GraphPlan.of_method("aic"))


def test_a_damaged_subject_gets_what_results_it_can_and_is_named(source, tmp_path):
    copy = shutil.copytree(source, tmp_path / "day")
    next(copy.glob("signals/*3/channel=ppg/*")).write_bytes(b"damaged")
    (failure,) = reprocess(plan_jobs([str(copy)], str(tmp_path / "out"), BURG), workers=1)
    assert failure.startswith("S/3")
    assert "channel=ppg" in failure
    results = Archive(tmp_path / "out")
    assert set(results.table("vitals")["subject"].to_pylist()) == set(SUBJECTS)
    assert results.table("vitals", ["S/3"])["resp_status"].to_pylist() == ["no_signal"] * 11
    (gap,) = (row for row in results.table("events").to_pylist() if row["kind"] == "gap")
    assert (gap["subject"], gap["key"], gap["duration_s"]) == ("S/3", "ppg", 130)


def test_storage_that_only_fsspec_reaches(source):
    fsspec.filesystem("memory").put(str(source), "/study/day", recursive=True)
    assert reprocess(plan_jobs(["memory://study/day"], "memory://study/out", BURG), workers=1) == []
    assert set(Archive("memory://study/out").table("vitals")["subject"].to_pylist()) == set(
        SUBJECTS
    )
