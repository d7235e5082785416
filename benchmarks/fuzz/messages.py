"""Seeded fuzzing of status messages, hellos, acks, markers and roster requests.

Each message is refused clearly, or is taken and then does no harm further on: to the viewers, the
archive's rows or the roster. `python -m benchmarks.fuzz.messages` is the long run.
"""

import argparse
import contextlib
import copy
import json
import logging
import random
import time
import tracemalloc
from collections import Counter
from collections.abc import Callable
from typing import Any

from breathline.cli.output.roster_lines import roster_text
from breathline.cli.output.subject_table import SubjectTable
from bus.messages.control import Ack, Hello, to_json
from bus.messages.roster import RosterAnswer, RosterChange, parse_request
from bus.messages.status import GatewayStatus, PackStatus, json_form, parse, time_ns_of
from bus.plumbing.errors import InputError
from gateway.delivery.lane import Lane
from gateway.delivery.outbox import Stream
from gateway.packs.roster import Device, Entry, Roster
from pipeline.recorder.events.alerts import OpenAlerts
from pipeline.recorder.events.markers import Marking, parse_marker
from pipeline.recorder.intake.admission import Intake
from pipeline.recorder.intake.links import Group
from pipeline.recorder.intake.share import Share
from storage.archive.layout.schema import rows_to_table

MAX_REFUSAL_CHARS = 1500
_STREAM, _TIME = "0" * 32, "2026-05-04T10:00:00.000000Z"
_DEVICE = {"profile": "p", "address": "A:1", "link": "down", "detail": "x", "battery_pct": 50}
_MEMORY = {"state": "fetching", "missing_s": 70, "done_pct": 4, "detail": "x", "unasked": False}
_NEARBY = {"address": "A:2", "name": "P", "link": "bluetooth", "profile": "p", "rssi_dbm": -60}
_SEEDS: dict[str, list[dict[str, Any]]] = {
    "pack": [
        {"subject": "S", "time": _TIME, "gateway": "g", "live": True, "outbox_messages": 3}
        | {"link": "up", "battery_pct": 50, "loss_pct": 0.1, "data_age_s": 0.2, "ending": ""}
        | {"devices": [_DEVICE | {"reconnects": 1, "lag_s": 0.1, "memory": _MEMORY}]}
        | {"max_heart_rate_bpm": 190, "after_fetch": "move"}
        | {"channels": {"ppg": {"rate_hz": 55, "measured_rate_hz": 55.1}}}
    ],
    "gateway": [
        {"gateway": "g", "online": True, "time": _TIME, "packs": 1, "warnings": ["w"]}
        | {"roster": True, "nearby": [_NEARBY | {"battery_pct": 9}], "scan_problem": ""}
    ],
    "hello": [
        {"version": 1, "gateway": "g", "outbox": "o", "stream": _STREAM, "first": 1}
        | {"number": 1, "live": True, "time_ns": 10**18, "asks": False}
    ],
    "ack": [
        {"archive": "a", "stream": _STREAM, "seq": 1, "answers": 1, "known": True}
        | {"resend": False, "refused": ""}
    ],
    "marker": [
        {"text": "t", "subject": "S", "id": "m", "state": "end", "time": _TIME, "ago_s": 1},
        {"label": "t", "duration_s": 5, "value": 6, "state": "start"},
    ],
    "roster": [
        {"action": "add", "subject": "T", "profile": "p", "address": "A:2", "age": 30},
        {"action": "add", "subject": "S", "profile": "p", "address": "A:3", "replaces": "A:1"},
        {"action": "add", "subject": "U", "profile": "simulated", "gateway": "g", "id": "i"},
        {"action": "move", "subject": "S", "to": "T", "max_heart_rate_bpm": 190},
        {"action": "move", "subject": "T", "to": "S"},
        {"action": "remove", "subject": "T", "address": "A:2"},
        {"action": "set", "subject": "S", "age": 40},
        {"action": "fetch", "subject": "S"},
        {"action": "skip", "subject": "S"},
        {"action": "remove", "subject": "T", "skip_fetch": True},
        {"action": "add", "subject": "V", "profile": "simulated", "stored": True},
        {"action": "list", "scan": True},
    ],
    "answer": [{"id": "i", "outcome": "refused", "text": "why", "roster": {}, "pending": True}],
}
_WILD: list[Any] = [
    *(None, True, False, 0, -1, 0.5, 255, 2**31, 2**62, 2**63, -(2**63), 10**400, 1e300, -1e300),
    *(float("nan"), float("inf"), 5e-324, "", " ", "S", "s", "1", "nan", "\0", "\x1b[2J", "\ud800"),
    *("../..", "a/+/#", "ß" * 41, "x" * 5000, "[red]", "0001-01-01T00:00:00+23:59", "2026-05-04"),
    *("9999-12-31T23:59:59-23:59", "1970-01-01T00:00:00Z", [], {}, [[]], [None], {"": {}}),
]


def _slots(value: Any) -> list[tuple[Any, Any]]:
    if not isinstance(value, dict | list):
        return []
    keys = list(value) if isinstance(value, dict) else range(len(value))
    return [slot for key in keys for slot in [(value, key), *_slots(value[key])]]


def mutated(rng: random.Random, seed: dict[str, Any]) -> bytes:
    fields = copy.deepcopy(seed)
    for _ in range(rng.choice((0, 1, 1, 1, 2))):
        holder, key = rng.choice(_slots(fields))
        wild, how = copy.deepcopy(rng.choice(_WILD)), rng.random()
        if how < 0.75:
            holder[key] = wild
        elif how < 0.85:
            del holder[key]
        elif how < 0.9:
            holder[key] = [holder[key]] * rng.choice((1, 100))
        else:
            fields[str(wild)] = holder[key]
    message = bytearray(json.dumps(fields).encode())
    if rng.random() < 0.2:
        at = rng.randrange(len(message))
        junk = (b"", rng.randbytes(2), b"[" * 5000, b"9" * 5000, b"e999", b"\xef\xbb\xbf")
        message[at : at + rng.choice((0, 1, 9, 9999))] = rng.choice(junk)
    return bytes(message)


class Receivers:
    """Each method parses a message, and returns what would be done with it next."""

    def __init__(self) -> None:
        self._intake = Intake("a", {"S": {"gateway": "g", "outbox": "o", "live": True}}, {}, 0)
        self._marking = Marking(self._intake, Share(), [], [], OpenAlerts())
        self._roster = Roster({"S": Entry((Device(0, {"profile": "p", "address": "A:1"}),))})
        self._table = SubjectTable({})

    def pack(self, message: bytes) -> Callable[[], object]:
        status = parse(PackStatus, message)

        def use() -> None:
            self._intake.on_word("S", time_ns_of(status.time) if status.time else None, "", 0)
            self._table.on_pack_status("S", form := json_form(status))
            assert parse(PackStatus, to_json(form)) == status
            wearer = {**form, "signed_out": False}
            roster_text({"wearers": [wearer], "nearby": [], "gateways": [], "problems": []})

        return use

    def gateway(self, message: bytes) -> Callable[[], object]:
        form = json_form(parse(GatewayStatus, message))
        nearby = [{**device, "gateway": "g"} for device in form["nearby"]]
        view = {"wearers": [], "nearby": nearby, "gateways": [], "problems": form["warnings"]}
        return lambda: (roster_text(view).encode(), json.dumps(form, allow_nan=False))

    def hello(self, message: bytes) -> Callable[[], object]:
        hello = Hello.model_validate_json(message, strict=True)

        def use() -> None:
            self._intake.hello(group := Group(), "S", hello, 0)
            Ack.model_validate_json(group.answers[0][1].packed())
            self._intake.links["S"].outbox = "o"

        return use

    def ack(self, message: bytes) -> Callable[[], object]:
        ack = Ack.model_validate_json(message, strict=True)

        def use() -> None:
            lane = Lane(Stream("S", _STREAM, True, 5, 0, ""))
            lane.greeting = 1
            lane.on_ack(ack, 0)
            assert 0 <= lane.confirmed <= lane.stored and lane.refused.isprintable()

        return use

    def marker(self, message: bytes) -> Callable[[], object]:
        events = self._marking.marker(parse_marker(message))

        def use() -> None:
            rows = [self._intake.row(*event) for event in self._marking.new(events)]
            stored = rows_to_table("events", json.loads(json.dumps(rows, allow_nan=False)))
            assert not any(stored[column].null_count for column in ("subject", "time", "text"))

        return use

    def roster(self, message: bytes) -> Callable[[], object]:
        request = parse_request(message)
        if isinstance(request, RosterChange):
            self._roster = self._roster.after(request)

        def use() -> None:
            roster = self._roster
            worn = [d.address.casefold() for e in roster.entries.values() for d in e.devices]
            assert len({*worn} - {""}) == len(list(filter(None, worn)))
            assert Roster(roster.settings).restored(roster.dumped()) == roster
            RosterAnswer(id=request.id, text=roster.done.get(request.id, "")).packed()

        return use

    def answer(self, message: bytes) -> Callable[[], object]:
        return RosterAnswer.model_validate_json(message).packed


def fuzz(seed: int, rounds: int) -> tuple[Counter[tuple[str, str]], float]:
    """How many of each kind were taken and refused, and the most CPU time that one took."""
    rng, counts, longest_s = random.Random(seed), Counter[tuple[str, str]](), 0.0
    receivers = Receivers()
    for number in range(rounds):
        receivers = receivers if number % 1000 else Receivers()
        kind = rng.choice(list(_SEEDS))
        message, began_s = mutated(rng, rng.choice(_SEEDS[kind])), time.process_time()
        try:
            use = None
            # Markers and roster requests come from people, so a bare ValueError is a failure.
            with contextlib.suppress(*([] if kind in ("marker", "roster") else [ValueError])):
                use = getattr(receivers, kind)(message)
            if use:
                use()
        except InputError as refusal:
            text = str(refusal)
            assert text.isprintable() and len(text) < MAX_REFUSAL_CHARS, (text, message)
        except Exception as error:
            raise AssertionError(f"{kind}: {message[:600]!r}") from error
        counts[kind, "taken" if use else "refused"] += 1
        longest_s = max(longest_s, time.process_time() - began_s)
    return counts, longest_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=200_000)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_known_args()[0]
    logging.disable(logging.WARNING)
    fuzz(0, 200)  # so that imports and caches are not measured
    counts, longest_s = fuzz(arguments.seed, arguments.rounds)
    tracemalloc.start()
    fuzz(arguments.seed, arguments.rounds // 20)
    for kind in _SEEDS:
        print(f"{kind}: {counts[kind, 'taken']} taken, {counts[kind, 'refused']} refused")
    peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    print(f"Slowest message: {longest_s * 1000:.0f} ms. Peak memory: {peak_mb:.1f} MB.")


if __name__ == "__main__":
    main()
