"""LabVIEW measurement files (.lvm)."""

import re
from dataclasses import replace
from pathlib import Path

from bus.messages.records import NS
from bus.plumbing.errors import InputError
from storage.formats.content import Content, plain_rate
from storage.formats.options import ReadOptions
from storage.formats.tabular.layout import Layout, is_blank, trimmed
from storage.formats.tabular.numbers import to_number
from storage.formats.tabular.series import contents_of
from storage.formats.tabular.stamps import moment_ns
from storage.formats.tabular.text_sheet import head_lines, is_sample, text_sheet


def read(path: Path, options: ReadOptions) -> list[Content]:
    head = head_lines(path, options)
    first = next((n for n, line in enumerate(head) if re.match(r"\W*x_value", line, re.I)), None)
    if first is None:
        raise InputError("it has no row that starts with X_Value. Save it again with its headers.")
    separator = next((s for s in "\t;," if s in head[first]), "\t")
    rows = [trimmed(line, separator) for line in head[:first] if not is_blank(line)]
    fields = {row[0].lower(): row for row in rows}  # a segment's date and time replace the file's

    def field(name: str, at: int) -> str:
        row = fields.get(name, [])
        return row[at] if at < len(row) else ""

    labels = trimmed(head[first], separator)
    x_places = [at for at, label in enumerate(labels) if label.lower() == "x_value"]
    if 0 not in x_places:
        raise InputError("its first column is not X_Value. Save it again with its headers.")
    signals = [at for at, s in enumerate(labels) if at not in x_places and s.lower() != "comment"]
    if field("x_dimension", 1).lower() not in ("", "time"):
        raise InputError(f"its x axis is {field('x_dimension', 1)}, not time. Give a time series.")
    timed = field("x_columns", 1).lower() != "no"
    units = ["s" if at in x_places else field("y_unit_label", at) for at in range(len(labels))]
    layout = Layout(separator, first + 1, labels, units)

    # Columns are read together if they share an x column or, with none, an interval and a start.
    groups: dict[tuple[int, str, str], list[int]] = {}
    for at in signals:
        x_at = max(x for x in x_places if x < at)
        key = (x_at, "", "") if timed else (0, field("delta_x", at), field("x0", at))
        groups.setdefault(key, []).append(at)
    whole = Content([])
    for (x_at, _, x0), places in groups.items():
        step_s = to_number(field("delta_x", places[0]) or "nan")
        rate_hz = plain_rate(step_s) if 1e-9 < step_s < 1e9 else None
        start_ns = moment_ns(f"{field('date', places[0])} {field('time', places[0])}")
        sheet = text_sheet(path, layout, head, options, is_sample)  # each segment has a header
        chosen = {"time_column": options.time_column or (str(x_at + 1) if timed else "none")}
        for content in contents_of(
            sheet, options.model_copy(update=chosen), rate_hz, start_ns, places
        ):
            lead_ns = (
                round(to_number(x0) * NS) if 0 < to_number(x0) < 1e9 and len(groups) > 1 else 0
            )
            whole.tracks += [replace(t, start_ns=t.start_ns + lead_ns) for t in content.tracks]
            whole.events = content.events
            whole.notes += [note for note in content.notes if note not in whole.notes]
            whole.dated = content.dated
    return [whole]
