from nodes.body.temperature import Temperature
from nodes.signals.windows import SlidingWindow
from tests.support.body import readings
from tests.support.graphs import rows_of, whole


def test_the_median_of_plausible_readings_while_they_are_in_the_window():
    block = readings("temperature", [0, 5, 8, 9, 15, 45], [36.0, 85, 36.2, -127, 36.6, 0])
    rows = rows_of([SlidingWindow(), Temperature(offset_c=0.5)], [whole([block], 50)])
    assert [(row["temperature_c"], row["temperature_status"]) for row in rows] == [
        (36.7, "ok"),
        (37.1, "ok"),
        (None, "no_signal"),
    ]


def test_core_and_skin_are_measures_of_their_own():
    core = readings("temperature", [0, 10], 38.9, "core_temperature_2")
    skin = readings("temperature", [0, 10], 33.0)
    for blocks, skin_c in ([core, skin], 33.5), ([core], None):
        (row,) = rows_of([SlidingWindow(), Temperature(offset_c=0.5)], [whole(blocks, 30)])
        assert (row["core_temperature_c"], row["temperature_c"]) == (38.9, skin_c)
        assert row["core_temperature_status"] == "ok"
