"""A program written against a release keeps working. Each release's list is never made again."""

import inspect
import json
import re

import pytest

from tests.support.parts import ROOT
from tests.support.surface import surface

RELEASES = sorted((ROOT / "tests/fixtures/releases").glob("*.json"))


def signature(text):
    return inspect.signature(eval(f"lambda {text[1:-1].replace('=', '=0')}: 0"))


def takes_the_same_calls(old, new):
    """The shortest call, the longest by position and the longest by name."""
    parameters, new = signature(old).parameters.values(), signature(new)

    def named(*kinds):
        return [each.name for each in parameters if each.kind.name in kinds]

    fixed, either = named("POSITIONAL_ONLY"), named("POSITIONAL_OR_KEYWORD")
    more, keywords = named("VAR_POSITIONAL"), named("KEYWORD_ONLY", "VAR_KEYWORD")
    needed = {each.name for each in parameters if each.default is each.empty}
    needed -= set(named("VAR_KEYWORD"))
    calls = [
        ([n for n in fixed + either + more if n in needed], [n for n in keywords if n in needed]),
        (fixed + either + 9 * more, keywords),
        *([] if more else [(fixed, either + keywords)]),
    ]
    for by_place, by_name in calls:
        try:
            bound = new.bind(*by_place, **{name: name for name in by_name}).arguments
        except TypeError:
            return False
        if any(bound.get(name) != name for name in either if name in by_place):
            return False
    return True


def takes_the_same_words(old, new):
    """Flags may be added, and arguments at the end, if none has to be given."""
    (old_places, old_flags), (places, flags) = (
        (re.findall(r"ARGUMENT\S*", text), set(re.findall(r"(?<!\S)-\S+", text)))
        for text in (old, new)
    )
    pairs = list(zip(old_places, places, strict=False))
    return (
        len(places) >= len(old_places)
        and all(("..." in a) <= ("..." in b) and ("!" in b) <= ("!" in a) for a, b in pairs)
        and not any("!" in word for word in (*places[len(pairs) :], *(flags - old_flags)))
        and all(flag in flags or flag.rstrip("!") in flags for flag in old_flags)
    )


def breaks(release, now):
    rules = {
        "names": lambda old, new: takes_the_same_calls(old, new) if old and new else old == new,
        "commands": takes_the_same_words,
        "nodes": lambda old, new: set(old.split()) <= set(new.split()),
    }
    return [route for route in release["routes"] if route not in now["routes"]] + [
        f"{name}: {old} is now {now[part].get(name, 'gone')}"
        for part, holds in rules.items()
        for name, old in release[part].items()
        if name not in now[part] or not holds(old, now[part][name])
    ]


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_all_that_a_release_offered_is_still_there(path):
    assert breaks(json.loads(path.read_text()), surface()) == []


def test_the_keyword_that_one_release_lost_would_have_been_seen():
    lists = {path.stem: json.loads(path.read_text()) for path in RELEASES}
    found = breaks(lists["dd96554"], lists["a159c42"])
    assert "Signal.followed_by: (self, later) is now (self, *later)" in found


@pytest.mark.parametrize(
    ("old", "new", "holds"),
    [
        ("(a, b=)", "(a, b=, c=, *, d=)", True),
        ("(a, /)", "(b, /)", True),
        ("(a, b=)", "(a, b)", False),
        ("(a, b=)", "(a, c=, b=)", False),
        ("(a, b=)", "(a, *, b=)", False),
        ("(a, **more)", "(a)", False),
        ("ARGUMENT! --out=!", "ARGUMENT...! ARGUMENT --out= --people=", True),
        ("ARGUMENT --out=", "ARGUMENT! --out=", False),
        ("ARGUMENT... --out=", "ARGUMENT --out=", False),
        ("--json", "--json=", False),
        ("--out=", "--out=!", False),
        ("--out=", "--out= --people=!", False),
    ],
)
def test_what_counts_as_a_break(old, new, holds):
    assert (takes_the_same_calls if old[0] == "(" else takes_the_same_words)(old, new) == holds
