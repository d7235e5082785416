"""The recorder's status as text for Prometheus."""

from collections.abc import Mapping
from typing import Any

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
