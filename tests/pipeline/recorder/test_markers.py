from datetime import UTC, datetime

import pytest

from bus.messages.control import Hello
from bus.messages.markers import Marker
from bus.messages.records import NS
from gateway.clocks import host_clock
from pipeline.recorder.events.alerts import OpenAlerts
from pipeline.recorder.events.markers import Marking
from pipeline.recorder.intake.admission import Intake
from pipeline.recorder.intake.links import Group
from pipeline.recorder.intake.share import Share

LINK = {"gateway": "g", "outbox": "o", "stream": "0" * 32, "live": True}


def marking_of(intake, stored=()):
    return Marking(intake, Share(), [], stored, OpenAlerts())


def stored_keys(marking, *markers):
    """For each marker, the keys of the rows that it adds."""
    added = (marking.new(marking.marker(Marker(text="t", state=s, id=i))) for s, i in markers)
    return ["".join(event.key for _, event in events) for events in added]


def test_a_second_end_is_stored_and_a_repeat_is_not():
    marking = marking_of(Intake("a", {"S": LINK}, {}, 0))
    markers = ("start", "a"), ("end", "b"), ("end", "b"), ("end", "c"), ("end", "c")
    assert stored_keys(marking, *markers) == ["a", "a", "", "c", ""]


def test_each_end_closes_the_latest_open_span_also_after_a_restart():
    intake = Intake("a", {"S": LINK}, {}, 0)
    rows = [
        {"subject": "S", "time": 0, "kind": "marker", "text": "t", "state": "start", "key": "a"}
    ]
    markers = ("start", "b"), ("end", "c"), ("end", "d")
    assert stored_keys(marking_of(intake, rows), *markers) == ["b", "b", "a"]


@pytest.mark.parametrize("told_by", ["hello", "status"])
def test_a_marker_lands_where_the_signal_was_when_a_gateway_is_behind(told_by):
    intake, group, behind_ns = Intake("a", {}, {}, 0), Group(), host_clock.now_ns() - 300 * NS
    time_ns = behind_ns if told_by == "hello" else None
    intake.hello(group, "S", Hello(version=1, first=1, number=0, time_ns=time_ns, **LINK), 0)
    if told_by == "status":
        intake.on_word("S", behind_ns, "", 0)
    intake.on_word("S", behind_ns - 40 * NS, "", 0)  # a status that was held up on its way
    restarted = Intake("a", {"S": vars(intake.links["S"])}, {}, 0)
    for marking in map(marking_of, (intake, restarted)):
        for marker in (Marker(text="t"), Marker(text="t", time=datetime.now(UTC))):
            ((_, event),) = marking.marker(marker)
            assert abs(event.time_ns - behind_ns) < 10 * NS
