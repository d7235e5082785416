"""The list of people: its columns, what may stand in them, and finding someone on it."""

import difflib
import logging
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path

from bus.messages.roster import max_heart_rate
from bus.plumbing.errors import InputError
from bus.plumbing.names import check_name, name_key, tidy
from pipeline.people.cells import Line, is_misread, read_lines

log = logging.getLogger("breathline.people")

Extra = str | float | None

# Each column's headings, in lower case and with nothing but their letters.
_HEADINGS = {
    "subject": r"subject(id)?",
    "group": r"group",
    "age": r"age(y|yrs?|years)?",
    "max_heart_rate_bpm": r"(max(imum|imal)?(heartrate|hr)|(heartrate|hr)max)(bpm)?",
    "resting_heart_rate_bpm": r"(rest(ing)?(heartrate|hr)|(heartrate|hr)rest|rhr)(bpm)?",
    "pseudonym": r"pseudonym",
}
_RANGES = {"age": (5, 110), "max_heart_rate_bpm": (100, 250), "resting_heart_rate_bpm": (20, 150)}
_UNKNOWN = {"", "-", "–", "—", "?", "na", "n/a", "#n/a", "nan", "null", "none"}
_AMOUNT = re.compile(r"\+?(\d+(?:[.,]\d*)?(?:e[-+]?\d+)?) ?(?:bpm|/min|y|yrs?|years)?", re.I)
# Not 007, +47 or a long code, which a number would spoil; nor 1,234, which is unclear.
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,11})(\.\d+|,\d{1,2}|,\d{4,})?", re.ASCII)
_TOTALS = ("total", "sum", "mean", "average")
_MAX_NAMED = 20


@dataclass(frozen=True)
class Person:
    name: str
    row: int
    group: str | None = None
    age: float | None = None
    max_heart_rate_bpm: float | None = None
    resting_heart_rate_bpm: float | None = None
    pseudonym: str | None = None
    extras: Mapping[str, Extra] = field(default_factory=dict)

    @property
    def max_bpm(self) -> float | None:
        """As listed, or else from their age."""
        return max_heart_rate(self.max_heart_rate_bpm, self.age)


class People:
    """Someone is found under any spelling of their name, and under their pseudonym."""

    def __init__(self, persons: Sequence[Person] = (), path: Path | None = None) -> None:
        self.path, self.names = path, [person.name for person in persons]
        self.extra_columns = list(persons[0].extras) if persons else []
        self._persons = list(persons)
        self._by_key = {name_key(p.pseudonym): p for p in persons if p.pseudonym}
        self._by_key |= {name_key(p.name): p for p in persons}

    def __iter__(self) -> Iterator[Person]:
        return iter(self._persons)

    def __len__(self) -> int:
        return len(self._persons)

    def find(self, name: str) -> Person | None:
        if (key := name_key(name)) in self._by_key or not key.isdecimal():
            return self._by_key.get(key)
        # A spreadsheet turns 007 into 7.
        return self._by_key.get(key.lstrip("0") or "0")

    def spelling(self, name: str) -> str:
        """As the list writes it. A pseudonym stays one."""
        person, key = self.find(name), name_key(name)
        listed = (person.name, person.pseudonym or "") if person else ()
        return next((each for each in listed if name_key(each) == key), tidy(name))

    def max_bpm(self, name: str) -> float | None:
        return person.max_bpm if (person := self.find(name)) else None

    def note_on(self, names: Iterable[str], fate: str = "kept all the same") -> str | None:
        """Who of these is not on the list, if there is a list."""
        strangers = list(dict.fromkeys(tidy(name) for name in names if not self.find(name)))
        if not self or not strangers:
            return None
        named = []
        for name in strangers[:_MAX_NAMED]:
            meant = [listed for listed in self.names if is_slip(name, listed)]
            named.append(f"{name} (a slip for {meant[0]}?)" if meant else name)
        more = f" and {len(strangers) - _MAX_NAMED} more" if strangers[_MAX_NAMED:] else ""
        return f"Not on the list {self.path}, and {fate}: {', '.join(named)}{more}."


NOBODY = People()


def is_slip(typed: str, name: str) -> bool:
    """Whether one may have been typed for the other. S02 is no slip for S01, but S1 is."""
    keys = [unicodedata.normalize("NFKD", name_key(each)) for each in (typed, name)]
    first, second = ([digits.lstrip("0") for digits in re.findall(r"\d+", key)] for key in keys)
    if first and second and first != second:
        return False
    few, many = sorted((set(re.split(r"[\W_]+", key)) for key in keys), key=len)
    return few <= many or difflib.SequenceMatcher(None, keys[0], keys[1]).ratio() >= 0.75


def read_people(path: str | PathLike[str] | None) -> People:
    """With no path, a list with nobody on it."""
    if path is None:
        return NOBODY
    path = Path(path)
    lines = read_lines(path, lambda cells: "subject" in map(_column_of, cells))
    if not lines:
        raise InputError(
            f"{path} has no column 'subject'. Write that above the names, in a table that is "
            "saved as CSV or as a workbook."
        )
    header, *rows = lines
    columns = _columns(path, header)
    rows = [row for row in rows if row.cells != header.cells and not _is_remark(row)]
    if rows and _cell(rows[-1], columns, "subject").casefold().rstrip(":") in _TOTALS:
        rows.pop()
    if not rows:
        raise InputError(f"{path} has nobody below its row {header.number}. Add a row for each.")
    persons = [_person(path, row, columns) for row in rows]
    _check_distinct(path, persons)
    return People(_with_numbers(_with_one_spelling_of_groups(persons)), path)


def _letters(heading: str) -> str:
    return re.sub(r"[\W_]", "", name_key(heading))


def _column_of(heading: str) -> str | None:
    return next((c for c, form in _HEADINGS.items() if re.fullmatch(form, _letters(heading))), None)


def _columns(path: Path, header: Line) -> dict[str, int]:
    """The place of each column that has a heading."""
    columns: dict[str, int] = {}
    for at, heading in enumerate(header.cells):
        name = _column_of(heading) or heading
        if name and columns.setdefault(name, at) != at:
            raise InputError(
                f"{path}, row {header.number}: columns {columns[name] + 1} and {at + 1} are both "
                f"'{name}'. Rename or remove one."
            )
    absent = [name for name in _HEADINGS if name not in columns]
    for heading in (name for name in columns if name not in _HEADINGS):
        for meant in difflib.get_close_matches(heading.lower(), absent, 1, 0.8):
            log.warning("%s: '%s' is only carried along. Did you mean '%s'?", path, heading, meant)
    return columns


def _cell(row: Line, columns: Mapping[str, int], name: str) -> str:
    at = columns.get(name, len(row.cells))
    return row.cells[at] if at < len(row.cells) else ""


def _is_remark(row: Line) -> bool:
    """A comment, or the fence around pasted text. #7 may be someone's number."""
    return bool(re.match(r"#(\s|$)|```", row.cells[0]))


def _person(path: Path, row: Line, columns: Mapping[str, int]) -> Person:
    def refusal(column: str, trouble: str) -> InputError:
        return InputError(f"{path}, row {row.number}, column '{column}': {trouble}.")

    def known(column: str) -> str | None:
        return None if (text := _cell(row, columns, column)).casefold() in _UNKNOWN else text

    def amount(column: str) -> float | None:
        if (text := known(column)) is None:
            return None
        low, high = _RANGES[column]
        found = _AMOUNT.fullmatch(text)
        if not found or not low <= (value := float(found[1].replace(",", "."))) <= high:
            raise refusal(column, f"it is '{text[:40]}'. Give {low} to {high}, or leave it empty")
        return value

    # Row numbers, as R and pandas write them, have no heading and stand before all else.
    for at in range(min(columns.values()), len(row.cells)):
        if row.cells[at] and at not in columns.values():
            raise InputError(
                f"{path}, row {row.number}, column {at + 1}: '{row.cells[at][:40]}' has no "
                "heading. Give it one, or put quotes around a cell that holds the separator."
            )
    name, pseudonym = _cell(row, columns, "subject"), known("pseudonym")
    if not name:
        raise refusal("subject", "it is empty. Give a name, or remove the row")
    for column, text in (("subject", name), ("pseudonym", pseudonym)):
        if is_misread(text or "", path):
            trouble = f"it reads '{text}', since the file's code page is not known"
            raise refusal(column, f"{trouble}. Save the list as CSV UTF-8, or as a workbook")
        try:
            check_name(text or name)
        except ValueError as error:
            raise refusal(column, f"{error}. Shorten it") from None
    group = _cell(row, columns, "group")  # "none" may well be the controls
    return Person(
        name,
        row.number,
        group if group.casefold() == "none" else known("group"),
        amount("age"),
        amount("max_heart_rate_bpm"),
        amount("resting_heart_rate_bpm"),
        pseudonym,
        {c: _cell(row, columns, c) or None for c in columns if c not in _HEADINGS},
    )


def _check_distinct(path: Path, persons: Sequence[Person]) -> None:
    """A pseudonym must not be another's name either. A code may be its own pseudonym."""
    owners: dict[str, Person] = {}
    names = [("subject", person.name, person) for person in persons]
    names += [("pseudonym", person.pseudonym, person) for person in persons if person.pseudonym]
    for column, name, person in names:
        if (owner := owners.setdefault(name_key(name), person)) is not person:
            raise InputError(
                f"{path}, row {person.row}, column '{column}': '{name}' is in row {owner.row} too. "
                "Give each person one row, and a name and a pseudonym of their own."
            )


def _with_one_spelling_of_groups(persons: Sequence[Person]) -> list[Person]:
    first: dict[str, str] = {}
    return [
        replace(p, group=p.group and first.setdefault(name_key(p.group), p.group)) for p in persons
    ]


def _with_numbers(persons: Sequence[Person]) -> list[Person]:
    """An extra column that holds only numbers becomes numbers, whatever its decimal mark."""
    extras = [dict(person.extras) for person in persons]
    for column in persons[0].extras:
        cells = [str(own[column] or "").replace("−", "-") for own in extras]
        cells = ["" if cell.casefold() in _UNKNOWN else cell for cell in cells]
        if any(cells) and all(_NUMBER.fullmatch(cell) for cell in cells if cell):
            for own, cell in zip(extras, cells, strict=True):
                own[column] = float(cell.replace(",", ".")) if cell else None
    return [replace(person, extras=own) for person, own in zip(persons, extras, strict=True)]
