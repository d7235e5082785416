"""What is missing, and how far a fetch has come. A pack is a status or a roster's wearer."""

from collections.abc import Mapping
from typing import Any

from bus.plumbing.names import printable
from gateway.packs.backfill import length

Pack = Mapping[str, Any]

_THEN = {
    "add": "Then it is replaced.",
    "remove": "Then it can come off.",
    "move": "Then it is handed on.",
    "stop": "Then their day ends.",
}


def memories(pack: Pack) -> list[Mapping[str, Any]]:
    return [device["memory"] for device in pack["devices"] if device.get("memory")]


def missing_s(pack: Pack) -> float:
    """Of the device that lacks most, since their gaps mostly coincide."""
    return float(max((memory["missing_s"] or 0 for memory in memories(pack)), default=0))


def is_fetching(pack: Pack) -> bool:
    return any(memory["state"] == "fetching" for memory in memories(pack))


def is_awaited(pack: Pack) -> bool:
    """Whether someone has asked for that fetch."""
    return any(m["state"] == "fetching" and not m["unasked"] for m in memories(pack))


def memory_text(memory: Mapping[str, Any]) -> str:
    state, done_pct = str(memory["state"]), memory["done_pct"]
    if state == "fetching":
        state = "resending" if memory["unasked"] else state
        state += "" if done_pct is None else f" {int(done_pct)} %"
    return state + (f", {length(memory['missing_s'])} missing" if memory["missing_s"] else "")


def progress_lines(subject: str, pack: Pack) -> list[str]:
    """One for each device that is being read."""
    lines = []
    for device in pack["devices"]:
        if (memory := device.get("memory")) and memory["state"] == "fetching":
            words = [f"{subject} {device['profile']}: {memory_text(memory)}."]
            if not memory["unasked"]:
                words += [memory["detail"], _THEN.get(pack.get("after_fetch") or "", "")]
            lines.append(printable(" ".join(filter(None, words))))
    return lines


def at_stake(packs: Mapping[str, Pack]) -> str:
    """What skipping their fetches would lose."""
    gaps = [f"{name} {length(s)}" for name, pack in packs.items() if (s := missing_s(pack))]
    if not gaps:
        return "No gap is known, so that would lose nothing"
    return printable(f"These gaps would then stay in the archive: {', '.join(gaps)}")
