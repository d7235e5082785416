from nodes.body.temperature import Temperature
from nodes.window import SlidingWindow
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
