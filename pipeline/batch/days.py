"""Several archives as the days of one study: a label for each, and one name for each person."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path, PurePosixPath

from bus.plumbing.errors import InputError
from bus.plumbing.names import name_key, printable, tidy
from bus.plumbing.options import did_you_mean
from pipeline.people.listing import NOBODY, People
from storage.archive.copying.merging import overlap_s
from storage.archive.layout.location import is_url
from storage.archive.reading.reader import Archive

log = logging.getLogger("breathline.study")


@dataclass(frozen=True)
class Day:
    """`names` has the study's name for each of the archive's subjects that is wanted."""

    label: str
    archive: Archive
    names: dict[str, str]

    def group_of(self, subject: str, people: People) -> str | None:
        """By the list, or else as it was when the day was recorded."""
        if person := people.find(subject):
            return person.group
        groups = self.archive.manifest.settings.get("groups", {})
        return next((g for name, g in groups.items() if name_key(name) == name_key(subject)), None)


def open_days(
    places: Iterable[str | PathLike[str]], people: People = NOBODY, only: Sequence[str] = ()
) -> list[Day]:
    """In the order in which they began. With `only`, nobody else is named in what is read."""
    paths = {_whole(place): place for place in places}
    archives = [Archive(place) for place in paths.values()]
    labelled = sorted(zip(labels_of(list(paths)), archives, strict=True), key=_beginning)
    everyone = [subject for _, archive in labelled for subject in archive.subjects]
    spellings = {name_key(subject): people.spelling(subject) for subject in reversed(everyone)}
    for name in only:
        if name_key(name) not in spellings:
            remedy = did_you_mean(name, sorted(spellings.values())) if everyone else "it has none"
            where = archives[0].location if len(archives) == 1 else "these archives"
            raise InputError(f"There is no subject '{name}' in {where} ({remedy}).")
    days, wanted = [], list(dict.fromkeys(map(name_key, only)))
    for label, archive in labelled:
        subjects = sorted(archive.subjects)
        if only:
            subjects = [
                subject for key in wanted for subject in subjects if name_key(subject) == key
            ]
            if not subjects:
                continue
            others = (name for name in (*everyone, *people.names) if name_key(name) not in wanted)
            archive.narrow_to(subjects, set(others))
        days.append(Day(archive.shown(label), archive, _names(archive, subjects, spellings)))
    if note := people.note_on(name for day in days for name in day.names.values()):
        log.warning("%s", note)
    return days


def _whole(place: str | PathLike[str]) -> str:
    return str(place).rstrip("/") if is_url(place) else Path(place).resolve().as_posix()


def labels_of(places: Sequence[str | PathLike[str]]) -> list[str]:
    """Each folder's name, after as many of its parents' as tell it from the others."""
    paths = [PurePosixPath(printable(_whole(place), "_")).parts for place in places]
    labels = []
    for own in paths:
        others = [other for other in paths if other != own]
        distinct = (n for n in range(1, len(own)) if all(o[-n:] != own[-n:] for o in others))
        labels.append("/".join(own[-next(distinct, len(own)) :]))
    return labels


def _beginning(labelled: tuple[str, Archive]) -> float:
    origins = (stored.origin_ns for stored in labelled[1].manifest.subjects.values())
    return min((ns for ns in origins if ns is not None), default=float("inf"))


def _names(archive: Archive, subjects: list[str], spellings: dict[str, str]) -> dict[str, str]:
    """Two spellings that were recorded at once are two people after all."""
    names: dict[str, str] = {}
    for subject in sorted(subjects, key=lambda subject: subject != tidy(subject)):
        name = spellings[name_key(subject)]
        twins = [other for other in names if names[other] == name]
        if any(overlap_s(archive, subject, twin) for twin in twins):
            name = f"{name} ({sum(taken.startswith(name) for taken in names.values()) + 1})"
            log.warning(
                "%s: '%s' and '%s' were recorded at once, so the second is called '%s'. "
                "`breathline copy --rename` gives them another name.",
                *(archive.location, twins[0], subject, name),
            )
        names[subject] = name
    return {subject: names[subject] for subject in subjects}


def damage_in(days: Sequence[Day]) -> list[str]:
    """What has been met so far."""
    return [
        f"{day.label}: {text}" if len(days) > 1 else text
        for day in days
        for text in map(day.archive.shown, day.archive.damage())
    ]


def check_outside(out: Path, days: Sequence[Day], people: People, flag: str = "--out") -> None:
    """Refuse to write over what is being read."""
    if any(out.resolve().is_relative_to(day.archive.path.resolve()) for day in days):
        raise InputError(f"{flag} {out} is inside the archive. Write somewhere else.")
    if people.path and out.exists() and out.samefile(people.path):
        raise InputError(f"{flag} {out} is the list of people. Write somewhere else.")
