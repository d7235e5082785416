"""From the flags of `copy` to what each name becomes."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import combinations

from bus.plumbing.errors import InputError
from bus.plumbing.names import check_name, name_key, tidy
from bus.plumbing.options import did_you_mean
from pipeline.people.listing import NOBODY, People, is_slip
from storage.archive.copying.merging import overlap_s
from storage.archive.reading.reader import Archive


@dataclass(frozen=True)
class Wishes:
    """Each of `renames` and `rewordings` is OLD=NEW."""

    without: Collection[str] = ()
    renames: Sequence[str] = ()
    people: People = NOBODY
    pseudonyms: bool = False
    rewordings: Sequence[str] = ()

    def __bool__(self) -> bool:
        return bool(self.without or self.renames or self.pseudonyms or self.rewordings)

    def phrases(self) -> dict[str, str]:
        pairs = [text.partition("=") for text in self.rewordings]
        for old, sign, new in pairs:
            if not old.strip() or not new.strip() or not new.isprintable():
                raise InputError(f"--reword is '{old}{sign}{new}'. Give OLD=NEW, as in Annie=P01.")
        return {old: new for old, _, new in pairs}


@dataclass
class Renaming:
    """`names` has each new name, or None for someone left out; also of those who were absent."""

    names: dict[str, str | None] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def plan_renaming(archive: Archive, present: Collection[str], wishes: Wishes) -> Renaming:
    """Corrections come first, so a pseudonym or `--without` follows the corrected name."""
    plan, people = Renaming(), wishes.people
    known = sorted({*present, *archive.manifest.settings.get("groups", ()), *people.names})
    renames = [_rename(text, known) for text in wishes.renames]
    # A spelling that a flag names exactly follows that flag alone.
    named = {*(typed for typed, _ in renames), *wishes.without}
    for typed, new in renames:
        for old in _spellings(typed, set(known) - (named - {typed})):
            if old != typed and {old, typed} <= set(present) and overlap_s(archive, old, typed):
                plan.notes.append(f"Like {typed}, but recorded at once and not renamed: {old!r}.")
            elif old != new and plan.names.setdefault(old, new) != new:
                raise _named_twice(old)
    for name in wishes.without:
        _leave_out(name, plan, present, set(known) - (named - {name}), people)
    if wishes.pseudonyms:
        _give_pseudonyms(plan, present, known, people)
    _check_merges(archive, plan, present)
    return plan


def _named_twice(name: str) -> InputError:
    return InputError(f"'{name}' is named twice by --without and --rename. Name them once.")


def _unknown(flag: str, name: str, known: Collection[str], more: str = "") -> InputError:
    remedy = did_you_mean(name, known) if known else "the archive has none"
    return InputError(f"{flag}: there is no subject '{name}' ({remedy}).{more}")


def _spellings(name: str, known: Collection[str]) -> list[str]:
    """All of one person's, unless an odd one was picked out."""
    if name in known and name != tidy(name):
        return [name]
    return sorted(other for other in known if name_key(other) == name_key(name))


def _rename(text: str, known: Collection[str]) -> tuple[str, str]:
    if "=" not in text:
        raise InputError(f"--rename is '{text}'. Give OLD=NEW, such as Anna=P01.")
    # A name may itself hold "=".
    typed = max((n for n in known if text.startswith(f"{n}=")), key=len, default=None)
    typed = typed or text.partition("=")[0]
    if not (olds := _spellings(typed, known)):
        raise _unknown("--rename", typed, known)
    try:
        new = check_name(tidy(text[len(typed) + 1 :]))
    except ValueError as error:
        raise InputError(f"--rename {text}: {error}. Choose another.") from None
    if olds == [new]:
        raise InputError(f"--rename {text} would keep the name. Choose another.")
    return typed, new


def _leave_out(
    name: str, plan: Renaming, present: Collection[str], known: Collection[str], people: People
) -> None:
    """Someone who missed the day may still be in a marker. But a slip must not keep them in."""
    olds = _spellings(name, known)
    if listed := people.find(name):
        olds += [other for other in known if people.find(other) is listed]
    if twice := [old for old in olds if plan.names.get(old)]:
        raise _named_twice(twice[0])
    meant = {name_key(each) for each in (name, *olds)}
    heirs = [old for old, new in plan.names.items() if new and name_key(new) in meant]
    if name not in present:
        olds += heirs
    elif heirs:  # a false start gives way to the recording that is to bear its name
        plan.notes.append(
            f"{name} is left out, but {', '.join(map(repr, heirs))} stays, under that name. To "
            "leave both out, give each to --without."
        )
    if not name.strip() or (not olds and people and not people.find(name)):
        raise _unknown("--without", name, known)
    alike = [other for other in present if is_slip(name, other) and not people.find(other)]
    if not olds and alike:
        more = " If they missed this day, give --people with a list that has them."
        raise _unknown("--without", name, alike, more)
    plan.names.update(dict.fromkeys(olds or [name]))
    if not any(old in present for old in olds):
        plan.notes.append(f"{name} was not recorded here. Only their name was looked for.")
    if stays := [other for other in alike if other not in plan.names]:
        plan.notes.append(f"Like {name}, but kept: {', '.join(stays)}.")


def _give_pseudonyms(
    plan: Renaming, present: Collection[str], known: Collection[str], people: People
) -> None:
    strangers = []
    for old in known:
        if (name := plan.names.get(old, old)) is None:
            continue
        person = people.find(name)
        if person and person.pseudonym:
            plan.names[old] = person.pseudonym
        elif old not in present:
            plan.names[old] = None
        elif person:
            raise InputError(
                f"{people.path}, row {person.row}, column 'pseudonym': {person.name} has none. "
                "Give them one, or leave them out with --without."
            )
        elif name == old:
            strangers.append(old)
    plan.names = {old: new for old, new in plan.names.items() if old != new}
    if note := people.note_on(strangers, "so in the copy UNDER THEIR OWN NAME"):
        plan.notes.append(f"{note} Add them to it, or use --rename or --without.")


def _check_merges(archive: Archive, plan: Renaming, present: Collection[str]) -> None:
    """Those who come to bear one name get one spelling of it: that of whoever keeps theirs."""
    bearers: dict[str, list[str]] = {}
    for old in sorted(present, key=lambda old: (old in plan.names, old != tidy(old), old)):
        if final := plan.names.get(old, old):
            bearers.setdefault(name_key(final), []).append(old)
    for olds in bearers.values():
        if len(olds) == 1 or not any(old in plan.names for old in olds):
            continue
        final = plan.names.get(olds[0], olds[0])
        for first, second in combinations(olds, 2):
            if shared_s := overlap_s(archive, first, second):
                raise InputError(
                    f"'{first}' and '{second}' would both be '{final}', but were recorded at once "
                    f"for {shared_s:.0f} s. Give one another name, or leave one out."
                )
        plan.names.update({old: final for old in olds if old != final})
        plan.notes.append(f"Merged into {final}: {', '.join(map(repr, olds))}.")
