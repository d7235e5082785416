"""TCX, and GPX with Garmin's extension: the heart rate of each track point.

They are parsed as a stream, so that leading spaces (as in Strava's exports), a cut-off end and
any namespace or nesting of tracks cost nothing.
"""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import cast
from xml.etree.ElementTree import Element, ParseError, XMLPullParser

from bus.plumbing.errors import InputError
from storage.formats.content import Content, epoch_ns
from storage.formats.options import ReadOptions
from storage.formats.sport.activity import HEART_RATE, Activity
from storage.formats.tabular.numbers import to_number
from storage.text import open_text

_POINTS = ("Trackpoint", "trkpt")
_RATES = ("HeartRateBpm", "hr", "heartrate")
_LEAST_BPM = 10  # the schema forbids 0, so some programs write 1 for no reading


def read(path: Path, options: ReadOptions) -> list[Content]:
    activity, zoned, laps_s = Activity(), True, list[float]()
    for element in _elements(path, options, activity.notes):
        if _name(element) in _POINTS:
            texts = {_name(part): "".join(part.itertext()).strip() for part in element.iter()}
            rate_bpm = to_number(next(filter(None, map(texts.get, _RATES)), ""))
            moment = _moment(texts.get("Time") or texts.get("time", ""))
            if moment and rate_bpm >= _LEAST_BPM:
                activity.add(HEART_RATE, epoch_ns(moment) / 1e9, rate_bpm)
                zoned = moment.tzinfo is not None
            element.clear()
        elif _name(element) == "Lap" and (moment := _moment(element.get("StartTime", ""))):
            laps_s.append(epoch_ns(moment) / 1e9)
    if not activity.columns():
        cause = "it has no track point with a time and a heart rate."
        remedy = "Give an activity that was recorded with a heart-rate sensor."
        raise InputError(" ".join([cause, *activity.notes, remedy]))
    activity.lap_starts_s = laps_s[1:]
    whole = activity.content()[0]
    whole.zoned = zoned
    return [whole]


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _moment(text: str) -> datetime | None:
    with suppress(ValueError):
        moment = datetime.fromisoformat(text.strip())
        return moment if 1970 <= moment.year < 2200 else None
    return None


def _elements(path: Path, options: ReadOptions, notes: list[str]) -> Iterator[Element]:
    """Each as it ends."""
    parser: XMLPullParser[Element] = XMLPullParser(["end"])
    with open_text(path, options.encoding) as file:
        try:
            text = file.read(4096).lstrip("\ufeff \t\n")
            while text:
                parser.feed(text)
                yield from (
                    event[1]
                    for event in cast("Iterator[tuple[str, Element]]", parser.read_events())
                )
                text = file.read(4096)
            parser.close()
        except (ParseError, EOFError) as error:
            notes.append(f"The file is damaged or cut off ({error}). All before that is read.")
