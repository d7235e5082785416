from hypothesis import given, settings
from hypothesis import strategies as st

from breathline.episodes import fold_events, open_alerts
from bus.messages.records import NS


def row(at_s, kind, text, key="", state="", **more):
    named = {"kind": kind, "text": text, "key": key, "state": state}
    return {"subject": "A", "time": at_s * NS, **named, **more}


ROWS = [
    row(1, "marker", "shot", "k1"),
    row(2, "marker", "run", "k2", "start"),
    row(3, "alert", "SpO2 low", "k2", "raised"),
    row(4, "marker", "rest", "k3", duration_s=2.5),
    row(5, "alert", "SpO2 back", "k2", "cleared"),
    row(6, "alert", "Acknowledged", "k2", "acknowledged"),
    row(7, "marker", "run", "k2", "end"),
    row(8, "marker", "swim", "k4", "start"),
    row(9, "marker", "climb", "k5", "end"),
    row(10, "alert", "raised before this excerpt", "k6", "cleared"),
]


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.permutations(ROWS))
def test_rows_fold_into_the_same_episodes_in_any_order(rows):
    found = [(e.text, e.start_ns, e.end_ns, e.open, e.acknowledged_ns) for e in fold_events(rows)]
    assert found == [
        ("shot", 1 * NS, None, False, None),
        ("run", 2 * NS, 7 * NS, False, None),
        ("SpO2 low", 3 * NS, 5 * NS, False, 6 * NS),
        ("rest", 4 * NS, 6.5 * NS, False, None),
        ("swim", 8 * NS, None, True, None),
        ("climb (end)", 9 * NS, None, False, None),
    ]


def test_a_span_ended_before_its_start_covers_the_time_between():
    (span,) = fold_events([row(9, "marker", "x", "k", "start"), row(4, "marker", "x", "k", "end")])
    assert (span.start_ns, span.end_ns, span.open) == (4 * NS, 9 * NS, False)


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.permutations([(1, "raised"), (5, "cleared"), (5, "raised")]))
def test_an_alert_raised_again_under_its_old_key_is_open_again(steps):
    episodes = fold_events(row(at_s, "alert", "x", "k", state) for at_s, state in steps)
    assert [(e.start_ns, e.end_ns, e.open) for e in episodes] == [
        (1 * NS, 5 * NS, False),
        (5 * NS, None, True),
    ]


def test_alerts_stored_without_a_severity_are_ranked_all_the_same():
    stored = [
        ("fall-1", "Fell and is down"),
        ("pack_silent-2", "Pack silent"),
        ("my rule-3", "Heart rate high: 181 bpm (limit 180)"),
        ("battery_low-4", "Battery low: 14 % (limit 15)"),
    ]
    rows = [row(n, "alert", text, key, "raised") for n, (key, text) in enumerate(stored)]
    assert [(e.key, e.severity) for e in open_alerts(fold_events(rows))] == [
        ("fall-1", "grave"),
        ("my rule-3", "warning"),
        ("pack_silent-2", "warning"),
        ("battery_low-4", "notice"),
    ]


def test_an_absurd_duration_makes_an_instant():
    (marker,) = fold_events([row(1, "marker", "x", duration_s=1e300)])
    assert (marker.end_ns, marker.open) == (None, False)
