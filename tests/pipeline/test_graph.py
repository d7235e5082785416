import pytest

from bus.plumbing.errors import InputError
from pipeline.graph import GraphPlan, methods, preset_nodes
from tests.support.body import FLAT, axes, holding
from tests.support.graphs import whole


def tuned(method="ops-ar", **by_type):
    return [node | by_type.get(node["type"], {}) for node in preset_nodes(method)]


@pytest.mark.parametrize("method", methods())
def test_a_window_too_short_for_the_method_is_refused_unless_an_archive_has_it(method):
    nodes = tuned(method, window={"window_s": 4})
    with pytest.raises(InputError, match=r"Graph node \d+ .* needs .*(window_s|the window)"):
        GraphPlan.of_nodes(nodes)
    assert len(GraphPlan.of_nodes(nodes, stored=True).steps) == len(nodes)


def test_only_the_window_that_a_node_works_on_counts():
    short = [{"type": "window", "window_s": 10, "table": "quick"}, {"type": "movement"}]
    GraphPlan.of_nodes([*short, *tuned(window={"window_s": 15})])
    with pytest.raises(InputError, match="windows of 15 s or more, and these are 10 s"):
        GraphPlan.of_nodes([{"type": "window"}, *short, {"type": "ops_ar"}])


def posture(plan, subject):
    frames = plan.run(subject, [whole(*axes(holding(FLAT, 30)))])
    (row,) = (row for frame in frames for row in frame.rows.get("vitals", []))
    return row["posture"] or row["posture_status"]


def test_a_mounting_is_given_once_and_by_subject_and_is_kept_in_the_description():
    given = GraphPlan.of_nodes(tuned(fall={"mounting": "+y"}), {"A": "limb", "B": "learn"})
    for plan in given, GraphPlan.of_nodes(given.described()):
        assert [posture(plan, subject) for subject in "ABC"] == ["no_signal", "upright", "lying"]


def test_a_nodes_own_mounting_stands():
    nodes = tuned(fall={"mounting": "limb"}, movement={"mounting": "+y"})
    assert posture(GraphPlan.of_nodes(nodes), "S") == "lying"
