"""Several archives as one study: its summary, tables and report."""

from collections.abc import Iterable
from datetime import tzinfo
from os import PathLike, fsdecode
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from breathline.api.arguments import described, list_of, number_of, text_of
from breathline.studies import drills, summary, visits
from breathline.studies.document import write_any_report
from breathline.studies.times import check_phase, parse_zone
from bus.plumbing.errors import InputError
from pipeline.batch.days import check_outside, damage_in, open_days
from pipeline.batch.export import Selection, table_parts, tags_of
from pipeline.people.listing import read_people

if TYPE_CHECKING:
    import pandas as pd

Place = str | PathLike[str]


class Study:
    """The days as they stood when they were opened. `archives` has their labels, in time order.

    Notes, such as on someone who is not on the list, are logged as warnings.
    """

    def __init__(
        self,
        archives: Place | Iterable[Place],
        people: Place | None = None,
        *,
        subjects: str | Iterable[str] | None = None,
        time_zone: str | tzinfo | None = None,
    ) -> None:
        places = [_place(each, "archives") for each in list_of(archives)]
        if not places:
            raise InputError("`archives` is empty. Give the folder of each day's archive.")
        if time_zone is not None and not isinstance(time_zone, tzinfo):
            time_zone = parse_zone(text_of(time_zone, "time_zone"), "`time_zone`")
        listed = read_people(None if people is None else _place(people, "people"))
        days = open_days(places, listed, [text_of(name, "subjects") for name in list_of(subjects)])
        self._study, self._several = visits.Study(days, listed, time_zone), len(places) > 1
        self.archives: list[str] = [day.label for day in days]
        self.subjects: list[str] = sorted({name for day in days for name in day.names.values()})

    @property
    def damage(self) -> list[str]:
        """The damage met in what has been read so far, and the causes of gaps from earlier."""
        days = self._study.days
        earlier = (f"{day.label}: {cause}" for day in days for cause in day.archive.manifest.losses)
        return [*damage_in(days), *earlier]

    def summary(self) -> pa.Table:
        """A row for each person and archive, as `breathline summary` writes it."""
        return summary.as_table(summary.summarize(self._study), self._study.people)

    def markers(self, before_s: float = 120, after_s: float = 120) -> pa.Table:
        """The report's marker table: a row for each archive, person, marker and measure."""
        phases_s = _phases_s(before_s, after_s)
        return drills.as_table(
            row
            for visit in self._study.visits()
            for row in drills.marker_rows(visit, drills.compared(visit, *phases_s))
        )

    def table(self, name: str = "vitals") -> pa.Table:
        """A table of all the archives with an `archive` column; or `summary`, or `markers`."""
        if text_of(name, "name") in ("summary", "markers"):
            return self.summary() if name == "summary" else self.markers()
        days, people = self._study.days, self._study.people
        selections = [Selection(day.archive, tags_of(day, people, True)) for day in days]
        return pa.concat_tables(table_parts(selections, str(name))[1])

    def to_pandas(self, name: str = "vitals") -> "pd.DataFrame":
        return self.table(name).to_pandas()

    def report(
        self, out: Place, csv: Place | None = None, before_s: float = 120, after_s: float = 120
    ) -> None:
        """Write the HTML report, and the marker table if `csv` names a file."""
        page, table = Path(_place(out, "out")), None if csv is None else Path(_place(csv, "csv"))
        for name, path in (("`out`", page), ("`csv`", table or page)):
            check_outside(path, self._study.days, self._study.people, name)
        if table and table.resolve() == page.resolve():
            raise InputError(f"`csv` is the report itself, {page}. Give another file's name.")
        write_any_report(self._study, page, table, *_phases_s(before_s, after_s), self._several)


def _place(given: object, argument: str) -> str:
    if not isinstance(given, str | bytes | PathLike) or "\0" in (place := fsdecode(given)):
        raise InputError(f"`{argument}` has {described(given)}. Give a path.")
    return place


def _phases_s(before_s: float, after_s: float) -> tuple[float, float]:
    return check_phase(number_of(before_s), "`before_s`"), check_phase(
        number_of(after_s), "`after_s`"
    )


def open_study(
    archives: Place | Iterable[Place],
    people: Place | None = None,
    *,
    subjects: str | Iterable[str] | None = None,
    time_zone: str | tzinfo | None = None,
) -> Study:
    """Each day's archive, and the list of people. With `subjects`, nobody else is named."""
    return Study(archives, people, subjects=subjects, time_zone=time_zone)
