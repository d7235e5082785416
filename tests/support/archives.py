"""Archives for tests, written by the real writer with no broker in between."""

import hashlib

import pyarrow as pa
import pyarrow.parquet as pq

from bus.messages import payload
from gateway.delivery.messages import fitting
from nodes.signals.align import Aligner
from pipeline.graph import GraphPlan
from storage.archive.writing.writer import ArchiveWriter


def journal_recording(writer, recording, ended=True):
    """Put a recording into the journal, as the recorder's intake would."""
    stream, seq = hashlib.md5(recording.subject.encode()).hexdigest(), 0
    for batch in recording.batches():
        messages = []
        for part in fitting(batch):
            seq += 1
            messages.append((recording.subject, payload.encode(stream, seq, part)))
        link = {"gateway": "test", "stream": stream, "seq": seq, "live": False, "ended": ended}
        writer.journal.append(messages, links={recording.subject: link})
        yield batch


def make_archive(path, recordings, plan=None):
    """A finished archive of these recordings, with their events and the graph's results."""
    plan = plan or GraphPlan.of_method()
    writer = ArchiveWriter(path, site="test", settings={"graph": {"node": plan.described()}})
    for recording in recordings:
        graph, rows = plan.build(Aligner(recording.subject)), {}
        for batch in journal_recording(writer, recording):
            for frame in graph.push(batch):
                for table, new in frame.rows.items():
                    rows.setdefault(table, []).extend(new)
        cursor = {"position_s": graph.aligner.position_s, "memo": {}}
        writer.flush_results(rows, {recording.subject: cursor})
    writer.close()
    return path


def contents(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


def everything_in(root):
    """Paths, bytes, and what compressed files unpack to."""
    parts = []
    for path, data in contents(root).items():
        parts += [path.relative_to(root).as_posix().encode(), data]
        if path.suffix == ".parquet":
            columns = (c for c in pq.read_table(path).columns if not pa.types.is_primitive(c.type))
            cells = (cell for column in columns for cell in column.to_pylist())
            parts += [cell if isinstance(cell, bytes) else str(cell).encode() for cell in cells]
    return b"\n".join(parts).lower()
