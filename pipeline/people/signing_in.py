"""A change to the roster, completed from the list of people."""

from collections.abc import Collection

from bus.messages.roster import RosterChange
from bus.plumbing.names import spelling_among
from pipeline.people.listing import People


def completed(
    change: RosterChange, people: People, known: Collection[str]
) -> tuple[RosterChange, str]:
    """The change with each name as the archive or the list spells it, and a note for the operator.

    Someone new gets their listed maximum heart rate, unless the change gives one. Those who are
    `known` to the archive keep what they were given today.
    """

    def spelt(name: str) -> str:
        own = spelling_among(name, known)
        return own if own in known else spelling_among(people.spelling(name), known)

    names = {"subject": spelt(change.subject), "to": change.to and spelt(change.to)}
    change = change.model_copy(update=names)
    person = change.to or change.subject
    if change.action not in ("add", "move") or person in known:
        return change, ""
    if change.max_bpm is None:
        change = change.model_copy(update={"max_heart_rate_bpm": people.max_bpm(person)})
    return change, people.note_on([person], "signed in all the same") or ""
