from dataclasses import replace

import numpy as np
import pytest

from breathline import analyze
from bus.messages.records import NS, Batch, Block, Channel, Event
from bus.plumbing.errors import InputError
from pipeline.graph import GraphPlan
from pipeline.people.maxima import maximum_event, with_maximum
from pipeline.settings.file import parse_settings
from storage.recording import Recording

RULE = {"name": "heart_rate_high", "above": 90, "percent_of_max": True}
STRAP = Channel("heart_rate", "heart_rate", 0.0, "bpm")


def raised(events, step_s=300, away_s=range(0)):
    """Five minutes at about 170 bpm."""
    nodes = [{"type": "heart_rate"}, {"type": "alerts", "rules": [RULE]}]
    seconds = np.array([s for s in range(300) if s not in away_s])
    rest = Batch(300 * NS, (Block(STRAP, seconds * NS, 170.0 + seconds % 2),), tuple(events))
    batches = []
    for at_s in range(step_s, 301, step_s):
        batch, rest = rest.split(at_s * NS)
        batches.append(batch)
    frames = GraphPlan.of_nodes(nodes).run("A", batches)
    rows = [row for frame in frames for row in frame.rows.get("events", ())]
    return [(row["time_s"], row["text"]) for row in rows if row["state"] == "raised"]


def test_the_limit_follows_the_person_from_when_it_is_given():
    assert raised([maximum_event(0, 200)]) == []
    corrected = [maximum_event(0, 200), maximum_event(100 * NS, 185)]
    ((at_s, text),) = found = raised(corrected)
    assert 116 <= at_s <= 120
    assert text.endswith("(limit 166.5), by their maximum of 185")
    assert raised(corrected, step_s=3) == found


def test_someone_without_a_maximum_is_still_watched_and_that_is_said(caplog):
    for events in ([], [replace(maximum_event(0, 200), value=1e9)]):
        assert raised(events)[0][1].endswith("(limit 162), by an assumed maximum of 180")
    parse_settings(
        "[[alert]]\nname = 'heart_rate_high'\nabove = 90\npercent_of_max = true\n"
        "[[pack]]\nsubject = 'A'\n[[pack.device]]\nprofile = 'simulated'\n"
    )
    assert "assumes a maximum heart rate for A" in caplog.text


def test_an_analysis_in_python_reads_the_recordings_maximum():
    beats = {replace(STRAP, rate_hz=1.0): 170.0 + np.arange(60) % 2}
    recording = with_maximum(Recording.of_arrays("A", beats, 0), 185)
    results = analyze(recording, nodes=["heart_rate", {"type": "alerts", "rules": [RULE]}])
    assert results.table("events")["text"][-1].as_py().endswith("by their maximum of 185")


def test_the_maximum_outlasts_a_sign_out():
    out = Event(50 * NS, "roster", "Signed out", "pack", "out")
    assert len(raised([out], away_s=range(50, 90))) == 2
    assert raised([maximum_event(0, 200), out], away_s=range(50, 90)) == []


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"name": "heart_rate_high"}, "needs its percentage"),
        ({"name": "heart_rate_high", "above": 0.95}, "10 to 120"),
        ({"name": "spo2_low", "below": 90}, "has no maximum"),
    ],
)
def test_a_percentage_that_cannot_be_meant_is_refused(rule, message):
    with pytest.raises(InputError, match=message):
        GraphPlan.of_nodes([{"type": "alerts", "rules": [rule | {"percent_of_max": True}]}])
