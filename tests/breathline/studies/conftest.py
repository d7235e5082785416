import pytest

from bus.messages.records import NS, Event
from tests.support.studies import RUNNING, Part, Trainee, write_day

LIST = """subject;group;age;max_heart_rate_bpm;pseudonym;weight_kg;load;remark
Zoë;Red;;200;P01;61,5;heavy;=1+1
Ben;<b>Blue;40;;P02;80;;
Dora;Red;30;;P03;;;
"""


def drill(bpm, *more):
    return [
        Part(120, 58.0, rmssd_ms=70.0),
        Part(300, bpm, RUNNING, "Shuttle run"),
        Part(180, 110.0),
        *more,
    ]


@pytest.fixture(scope="package")
def study(tmp_path_factory):
    """Monday, Tuesday and the next Monday, named out of order. Ben misses Tuesday."""
    folder = tmp_path_factory.mktemp("study")
    (folder / "people.csv").write_text(LIST, encoding="utf-8")
    alerts = [
        Event(200 * NS, "alert", "Fell and is down", "fall-200", "raised", severity="grave"),
        Event(230 * NS, "alert", "Up again", "fall-200", "cleared", severity="grave"),
        Event(300 * NS, "alert", "Battery low", "battery_low-300", "raised", severity="notice"),
        Event(
            310 * NS, "alert", "Nobody is monitored", "unmonitored-1", "raised", severity="grave"
        ),
        Event(0, "roster", "Maximum heart rate 150 bpm", "max_heart_rate", value=150.0),
    ]
    ben = drill(165.0, Part(400, "motion", RUNNING, "Ben and Dora race Zoë"))
    write_day(folder / "c", [Trainee("Zoë", drill(185.0)), Trainee("Ben", ben, events=alerts)], 0)
    write_day(folder / "b", [Trainee("zoe\u0308 ", drill(175.0)), Trainee("Cy", drill(150.0))], 1)
    write_day(folder / "a", [Trainee("Zoë", drill(170.0)), Trainee("Ben", drill(160.0))], 7)
    return folder


@pytest.fixture
def arguments(study):
    return study / "a", study / "b", study / "c", "--people", study / "people.csv"
