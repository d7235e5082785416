"""Stored signals through a graph again, one task a subject, on local cores or a dask cluster."""

import hashlib
import json
import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from functools import partial
from multiprocessing import active_children, get_context, parent_process
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from bus.messages.control import iso_time
from bus.messages.tables import DERIVED_EVENTS
from bus.plumbing.errors import BreathlineError, InputError
from pipeline.graph import GraphPlan
from pipeline.people.maxima import is_maximum, maximum_event, with_maximum
from pipeline.recorder.fills.findings import as_finding, identity, is_finding
from storage.archive.bookkeeping import losses
from storage.archive.layout.location import is_url
from storage.archive.layout.manifest import Manifest
from storage.archive.layout.schema import event_row, rows_to_table, table_to_rows
from storage.archive.reading.reader import Archive
from storage.archive.writing.results import ResultFolder

log = logging.getLogger("breathline.reprocess")

_CONNECT_S = 10
_RETRIES = 2  # on a cluster, of a task that raised; dask itself moves a killed worker's tasks


class Task(NamedTuple):
    archive: str
    out: str
    subject: str
    nodes: list[dict[str, Any]]
    samples: int
    max_bpm: float | None = None  # in place of the archive's


class Job(NamedTuple):
    results: ResultFolder
    manifest: Manifest
    tasks: list[Task]  # those still to do
    finished: bool


def run_task(task: Task) -> str:
    """Returns what went wrong, if anything did."""
    try:
        with threadpool_limits(1):
            _reprocess_subject(task)
    except BreathlineError as error:
        return str(error)
    return ""


def _reprocess_subject(task: Task) -> None:
    archive, subject = Archive(task.archive, quiet=True), task.subject
    given = table_to_rows(archive.table("events", [subject]))
    kept = [row for row in given if row["kind"] not in DERIVED_EVENTS and not is_finding(row)]
    # What nobody could be told at the time must not look like an alert that went unheeded.
    late = set(map(identity, filter(is_finding, given)))
    tables: dict[str, list[Any]] = {}
    recording = with_maximum(archive.recording(subject), task.max_bpm)
    for frame in GraphPlan.of_nodes(task.nodes).run(subject, recording.batches()):
        for name, rows in frame.rows.items():
            if name == "events" and late:
                rows = [as_finding(r) if identity(r) in late else r for r in rows]
            tables.setdefault(name, []).append(rows_to_table(name, rows))
    origin_ns, lost = archive.span(subject)[0], archive.check_signals(subject)[1]
    if task.max_bpm:
        kept = [row for row in kept if not is_maximum(row["kind"], row["key"])]
        kept.append(event_row(subject, maximum_event(origin_ns, task.max_bpm), origin_ns))
    if archive.has_lost("events"):
        lost.append(losses.gap(losses.EVENTS_LOST, origin_ns))
    kept += [event_row(subject, gap, origin_ns) for gap in lost]
    tables["events"] = [rows_to_table("events", kept), *tables.get("events", ())]
    ResultFolder(task.out).store(subject, tables, archive.damage())


def _absolute(place: str) -> str:
    """Workers have their own working folders."""
    return place.rstrip("/") if is_url(place) else Path(place).resolve().as_posix()


def plan_jobs(
    archives: Sequence[str],
    out: str | None,
    plan: GraphPlan,
    max_bpm: Callable[[str], float | None] = lambda subject: None,
) -> list[Job]:
    """Results go to `out`, to a folder in it for each of several archives, or else beside each."""
    nodes = plan.described()
    sources = list(dict.fromkeys(_absolute(archive) for archive in archives))
    names = [source.rpartition("/")[2] for source in sources]
    opened = []
    for source, name in zip(sources, names, strict=True):
        if names.count(name) > 1:
            name = f"{name}-{hashlib.sha256(source.encode()).hexdigest()[:6]}"
        archive = Archive(source)
        maxima = {subject: bpm for subject in archive.subjects if (bpm := max_bpm(subject))}
        digest = hashlib.sha256(json.dumps([*nodes, *maxima.items()]).encode()).hexdigest()[:8]
        target = f"{source}.results-{digest}"
        if out is not None:
            target = _absolute(out) + (f"/{name}" if len(sources) > 1 else "")
        if any(f"{target}/".startswith(f"{other}/") for other in sources):
            raise InputError("--out is inside an archive, which stays untouched. Choose another.")
        if archive.manifest.state == "recording" or archive.manifest.reprocessed_from:
            raise InputError(
                f"{source} holds results only. Give the archive with the signals."
                if archive.manifest.reprocessed_from
                else f"{source} is not closed. Stop its recorder, or run `breathline verify` first."
            )
        opened.append((archive, target, maxima))
    return [_begin(archive, target, nodes, maxima) for archive, target, maxima in opened]


def _begin(
    archive: Archive, target: str, nodes: list[dict[str, Any]], maxima: dict[str, float]
) -> Job:
    given = {"maxima": maxima} if maxima else {}
    manifest = Manifest(
        created=iso_time(time.time_ns()),
        site=archive.manifest.site,
        settings={**archive.manifest.settings, "graph": {"node": nodes}, **given},
        reprocessed_from=archive.location,
        losses=archive.manifest.losses,
        subjects=archive.manifest.subjects,
    )
    results = ResultFolder(target)
    finished = not results.begin(manifest)
    tasks = [
        Task(
            archive.location,
            target,
            s,
            nodes,
            sum(archive.sample_counts(s).values()),
            maxima.get(s),
        )
        for s in archive.subjects
        if not finished and not results.has(s)
    ]
    return Job(results, manifest, tasks, finished)


def reprocess(
    jobs: Sequence[Job],
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] = lambda done, of: None,
) -> list[str]:
    """Run what is left of the jobs, and return the failures and the damage that was met.

    The rest finishes regardless, and a damaged subject gets what results it can.
    """
    tasks = sorted((task for job in jobs for task in job.tasks), key=lambda task: -task.samples)
    outcomes = _on_cluster(tasks, scheduler) if scheduler else _on_cores(tasks, workers)
    failures, failed_outs, done, whole = [], set(), 0, sum(task.samples for task in tasks)
    for task, failure in outcomes:
        if failure:
            failures.append(f"{task.subject} in {task.archive}: {failure}")
            failed_outs.add(task.out)
        progress(done := done + task.samples, whole)
    for job in jobs:
        source = job.manifest.reprocessed_from
        for task in job.tasks:
            damage = job.results.damage(task.subject)
            failures += [f"{task.subject} in {source}: {text}" for text in damage]
        if not job.finished and job.results.location not in failed_outs:
            job.results.finish(job.manifest)
    return failures


def _outcome(result: Callable[[], str]) -> str:
    try:
        return result()
    except BrokenExecutor:
        return "its worker was killed."
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _on_cores(tasks: list[Task], workers: int | None) -> Iterator[tuple[Task, str]]:
    workers = min(workers or os.cpu_count() or 1, len(tasks))
    if workers <= 1:
        for task in tasks:
            yield task, _outcome(partial(run_task, task))
        return
    with ProcessPoolExecutor(workers, get_context("spawn"), _follow_parent) as pool:
        futures = {pool.submit(run_task, task): task for task in tasks}
        try:
            for future in as_completed(futures):
                yield futures[future], _outcome(future.result)
        except BaseException:
            for child in active_children():
                child.terminate()
            raise


def _follow_parent() -> None:
    """A worker leaves Ctrl-C to its parent, and ends when that does."""

    def watch() -> None:
        if parent := parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _on_cluster(tasks: list[Task], scheduler: str) -> Iterator[tuple[Task, str]]:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs dask. Install Breathline with the extra `all`."
        ) from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError):
        raise BreathlineError(
            f"No dask scheduler answers at {scheduler}. Start one with `dask scheduler`, and give "
            "its address, such as tcp://127.0.0.1:8786."
        ) from None
    with client:
        if not client.nthreads():
            log.warning("The scheduler has no workers yet. Start some with `dask worker`.")
        futures = {
            client.submit(_run_fields, *task, pure=False, retries=_RETRIES, priority=-rank): task
            for rank, task in enumerate(tasks)
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            yield futures[future], _outcome(future.result)


def _run_fields(*fields: Any) -> str:
    return run_task(Task(*fields))
