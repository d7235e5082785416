"""How a recording is doing: each subject's figures, the disk, and their text for Prometheus."""

import logging
import shutil
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bus.records import NS
from gateway.clocks import host_clock
from pipeline.recorder.graph_queue import GraphQueue
from pipeline.recorder.intake import Intake

log = logging.getLogger("breathline.recorder")

COUNTED = ("messages", "duplicates", "out_of_order", "refused", "deferred")
_LATE_WARNING_S = 30
_BYTES_PER_SAMPLE = 4  # on disk, with room for results and for compacting
_LOW_DISK_S = 2 * 3600  # of recording left, at which to warn

# Name, type, help, and the field of the status that it shows.
_OVERALL = (
    ("messages_total", "counter", "Messages made durable.", "messages"),
    ("duplicate_messages_total", "counter", "Messages that were already stored.", "duplicates"),
    ("out_of_order_messages_total", "counter", "Messages asked for again.", "out_of_order"),
    ("refused_messages_total", "counter", "Malformed or over a limit.", "refused"),
    ("deferred_messages_total", "counter", "Left to the outbox for want of room.", "deferred"),
    ("dropped_results_total", "counter", "Archived but not published.", "dropped_results"),
    ("intake_queue_depth", "gauge", "Messages waiting for the journal.", "intake_queue"),
    ("analysis_queue_depth", "gauge", "Samples waiting for their graph.", "analysis_queue"),
    ("publish_queue_depth", "gauge", "Messages waiting for the broker.", "publish_queue"),
    ("processing_seconds_total", "counter", "CPU time spent in the graphs.", "processing_s"),
    ("disk_free_bytes", "gauge", "Space left for the archive.", "disk_free_bytes"),
)
_BY_SUBJECT = (
    ("samples_total", "counter", "Samples made durable.", "samples"),
    ("late_samples_total", "counter", "Archived, but too late for the graph.", "late_samples"),
    ("lag_seconds", "gauge", "Durable signal that waits for its graph.", "lag_s"),
    ("delay_seconds", "gauge", "From the newest durable sample to now.", "delay_s"),
    ("silence_seconds", "gauge", "Since the gateway was last heard.", "age_s"),
    ("loss_percent", "gauge", "Samples lost between device and gateway.", "loss_pct"),
    ("outbox_queue_depth", "gauge", "Unconfirmed messages at the gateway.", "outbox_messages"),
)


def prometheus_text(status: Mapping[str, Any]) -> str:
    lines = []
    for name, kind, meaning, key in (*_OVERALL, *_BY_SUBJECT):
        lines += [f"# HELP breathline_{name} {meaning}", f"# TYPE breathline_{name} {kind}"]
        if status.get(key) is not None:
            lines.append(f"breathline_{name} {status[key]}")
        for subject, fields in status.get("subjects", {}).items():
            if fields.get(key) is not None:
                label = subject.replace("\\", "\\\\").replace('"', '\\"')
                lines.append(f'breathline_{name}{{subject="{label}"}} {fields[key]}')
    return "\n".join(lines) + "\n"


def subject_status(
    intake: Intake, queue: GraphQueue, packs: Mapping[str, Mapping[str, Any]]
) -> dict[str, dict[str, Any]]:
    now_s, now_ns = time.monotonic(), host_clock.now_ns()
    subjects = {}
    for subject, link in intake.links.items():
        tally, pack = intake.tallies[subject], packs.get(subject, {})
        subjects[subject] = {
            "samples": tally.samples,
            "durable_s": round(intake.durable_s(subject), 2),
            "age_s": round(now_s - tally.heard_s, 2),
            "lag_s": round(queue.lag_s(subject, link.until_ns), 2),
            "delay_s": round((now_ns - link.until_ns) / NS, 2) if link.until_ns else None,
            "late_samples": queue.late_samples[subject],
            "ended": link.ended,
            **{key: _number(pack.get(key)) for key in ("loss_pct", "outbox_messages")},
        }
    return subjects


def late_warning(queue: GraphQueue) -> str:
    late = [s for s, at_s in queue.late_at_s.items() if time.monotonic() - at_s < _LATE_WARNING_S]
    if not late:
        return ""
    return (
        f"Samples of {', '.join(late[:8])} came too late for the live results. They are archived. "
        "If this lasts, check the gateway's clock and record into a new archive."
    )


def _number(value: object) -> float | None:
    return value if isinstance(value, int | float) and not isinstance(value, bool) else None


class DiskWatch:
    """Warns while there is still time: by the space left, and by how long it will last."""

    def __init__(self, root: Path, low_bytes: float) -> None:
        self.free_bytes: int | None = None
        self.warning = ""
        self._root, self._low_bytes = root, low_bytes

    def check(self, samples_per_s: float) -> None:
        try:
            self.free_bytes = free = shutil.disk_usage(self._root).free
        except OSError:
            return
        warned, self.warning = self.warning, ""
        if free < max(self._low_bytes, samples_per_s * _BYTES_PER_SAMPLE * _LOW_DISK_S):
            self.warning = (
                f"The disk is running low: {free / 1e6:.0f} MB left for {self._root}. "
                "Free some space."
            )
            if not warned:
                log.warning("%s", self.warning)
