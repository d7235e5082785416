import csv
import io

from hypothesis import given, settings
from hypothesis import strategies as st

from storage.exports.csv_text import CsvWriter
from storage.spreadsheet_text import original_text


def written(columns, rows):
    file = io.StringIO(newline="")
    CsvWriter(file, columns).write(rows)
    return file.getvalue()


def test_times_numbers_and_empty_values():
    rows = [
        {"time": 1_710_408_600_250_000_000, "a": -3.5, "b": 30.0, "c": b"\x01\xff"},
        {"a": float("nan"), "c": "=1+1"},
    ]
    assert written(["time", "a", "b", "c"], rows) == (
        "time,a,b,c\n2024-03-14T09:30:00.250000Z,-3.5,30,01ff\n,,,'=1+1\n"
    )


@settings(derandomize=True, deadline=None)
@given(st.text('=+-@\t\r\n ,;"a1é＝', min_size=1))
def test_text_stays_text_and_can_be_had_back(text):
    content = written([text, "n"], [{text: text, "n": 1}])
    for cell, _ in csv.reader(io.StringIO(content, newline="")):
        assert not cell.lstrip().startswith(("=", "+", "-", "@", "＝"))
        assert original_text(cell) == text
    if set(text) & set(";\t\r\n,"):
        assert content.startswith('"')
