"""Loggers that write a row for each Bluetooth packet, with its samples or intervals in one cell."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from storage.formats.labels import may_name_intervals, role_of
from storage.formats.tabular.layout import SPACES, Layout, cell_type, split
from storage.formats.tabular.sheet import purpose_of
from storage.formats.tabular.stamps import is_time_label

_SAMPLE = r"[-+]?\d+(?:\.\d*)?(?:e[-+]?\d+)?"
_INTERVAL = r"(?:\d{3,4}(?:\.\d*)?|[0-2]\.\d+)"  # so 1 024 stays one number
_BRACKETED = rf"\[\s*(?:{_SAMPLE}(?:[\s,;]++{_SAMPLE})*+\s*)?\]"
_SAMPLES = re.compile(rf"{_BRACKETED}|{_SAMPLE}(?:[ ;|]++{_SAMPLE}){{4,}}+")
_INTERVALS = re.compile(rf"{_BRACKETED}|{_INTERVAL}(?:(?:, |[ ;|/]) *+{_INTERVAL})++")


@dataclass(frozen=True)
class PackedCells:
    separator: str
    forms: dict[int, re.Pattern[str]]  # by column
    repeated: list[int]  # the columns that every row of a packet gets

    @classmethod
    def of(cls, layout: Layout, lines: Sequence[str]) -> "PackedCells | None":
        """From a table's first rows. None if it has one value to a cell."""
        forms = {at: form for at, label in enumerate(layout.labels) if (form := _form(label))}
        if not forms or layout.separator == SPACES:
            return None
        rows = [split(line, layout.separator) for line in lines]
        forms = {
            at: form
            for at, form in forms.items()
            if any(form.fullmatch(row[at].strip()) for row in rows if at < len(row))
        }
        if not forms:
            return None
        repeated = [at for at, label in enumerate(layout.labels) if purpose_of(label) == "subject"]
        if _SAMPLES not in forms.values():  # samples count on from their packet's time instead
            stamps = [at for at, cell in enumerate(rows[0]) if cell_type(cell.strip()) == "stamp"]
            times = [at for at, label in enumerate(layout.labels) if is_time_label(label)]
            repeated += [*stamps, *times]
        return cls(layout.separator, forms, repeated)

    def unpacked(self, lines: Iterable[str]) -> list[str]:
        """With a row for each value."""
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self.separator, lineterminator="\n")
        for line in lines:
            cells = split(line, self.separator)
            values = {
                at: re.findall(_SAMPLE, cells[at]) or [""]
                for at, form in self.forms.items()
                if at < len(cells) and form.fullmatch(cells[at].strip())
            }
            rest = [cell if at in self.repeated else "" for at, cell in enumerate(cells)]
            for number in range(max(map(len, values.values()), default=1)):
                row = list(rest if number else cells)
                for at, own in values.items():
                    row[at] = own[number] if number < len(own) else ""
                writer.writerow(row)
        return text.getvalue().splitlines(keepends=True)


def _form(label: str) -> re.Pattern[str] | None:
    if may_name_intervals(label):
        return _INTERVALS
    return _SAMPLES if role_of(label).startswith(("ecg", "ppg", "acc_")) else None
