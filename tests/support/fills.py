"""A recorder's intake, writer and graphs, fed by hand with live and filled messages."""

import hashlib
from dataclasses import replace

import pyarrow.parquet as pq

from bus.messages import payload
from bus.messages.control import Hello
from bus.messages.records import NS, Event
from pipeline.graph import GraphPlan
from pipeline.recorder.fills.analysis import close_with_fills
from pipeline.recorder.flusher import store_outcomes
from pipeline.recorder.intake.admission import Intake
from pipeline.recorder.intake.links import Group
from pipeline.recorder.subject_graphs import SubjectGraphs
from storage.archive.layout.schema import table_to_rows
from storage.archive.reading.reader import Archive
from storage.archive.writing.writer import ArchiveWriter
from tests.support.simulated import START_NS


def at(seconds):
    return START_NS + round(seconds * NS)


def between(batch, start_s, end_s, *names):
    """That part, of all channels or of those named."""
    part = batch.split(at(start_s))[1].split(at(end_s))[0]
    return replace(
        part, blocks=tuple(b for b in part.blocks if not names or b.channel.name in names)
    )


def gap(start_s, end_s, channel):
    return Event(at(start_s), "gap", "out of range", channel, duration_s=end_s - start_s)


class Desk:
    """Starts on an archive as a recorder does, also on one that was killed or closed."""

    def __init__(self, root, nodes, share="all"):
        self.root, self.plan, self.shown = root, GraphPlan.of_nodes(nodes), []
        self.writer = writer = ArchiveWriter(root, share, settings={"graph": {"node": nodes}})
        writer.flush_all()
        self.intake = Intake(writer.id, writer.journal.facts("links"), writer.subjects, 0)
        self.graphs = SubjectGraphs(self.plan)
        for subject, cursor in writer.journal.facts("cursors").items():
            self._keep(self.graphs.resume(Archive(root, quiet=True), subject, cursor))

    def _keep(self, outcome):
        assert not outcome.late_samples and not outcome.more
        self.shown += outcome.rows.get("events", ())
        store_outcomes(self.writer, [outcome])

    def send(self, batch, *events, subject="Ann", filled=False, final=False):
        stream, group = hashlib.md5(subject.encode()).hexdigest(), Group()
        if subject not in self.intake.links:
            hello = Hello(
                version=1, gateway="g", outbox="g", stream=stream, first=1, number=0, live=True
            )
            self.intake.hello(group, subject, hello, 0)
        link = self.intake.links[subject]
        batch = replace(batch, until_ns=link.until_ns if filled else batch.until_ns, events=events)
        message = payload.encode(stream, link.seq + 1, batch, final, filled)
        self.intake.samples(group, subject, message, 0)
        self.writer.journal.append(group.messages, links={subject: vars(link)})
        ((_, live),) = group.batches
        assert not (filled and live.blocks)
        self._keep(self.graphs.push(subject, live))
        return self

    def fill(self, batch, **options):
        return self.send(batch, filled=True, **options)

    def with_gap(self, day, start_s, end_s, until_s, from_s=0, **options):
        self.send(between(day, from_s, start_s), **options)
        lost = gap(start_s, end_s, day.blocks[0].channel.name)
        return self.send(between(day, end_s, until_s), lost, **options)

    def close(self):
        close_with_fills(self.writer, self.plan, lambda step, done, of: None)
        return self.root


def rows_of(root, table, *kinds, subject=None):
    rows = table_to_rows(Archive(root, quiet=True).table(table, subject and [subject]))
    rows = [row for row in rows if not kinds or row["kind"] in kinds]
    return sorted(rows, key=lambda row: (row["subject"], row["time"], row.get("source") or ""))


def spans_of(root, kind, table="events"):
    rows = rows_of(root, table, kind)
    return sorted(
        (r["key"], round(r["time_s"]), round(r["time_s"] + r["duration_s"])) for r in rows
    )


def files_of(root, subject="Ann"):
    """Each channel's rows as any program finds them: in the order of the files and within them."""
    return {
        folder.name: [
            row
            for path in sorted(folder.iterdir())
            for row in table_to_rows(pq.ParquetFile(path).read())
        ]
        for folder in root.glob(f"signals/subject={subject}/*")
    }
