import pytest

from benchmarks.accuracy.__main__ import PAGE, SHARING_RECORDS, WITH_SECTIONS
from benchmarks.accuracy.markdown import with_part


@pytest.mark.parametrize("name", [*SHARING_RECORDS, *WITH_SECTIONS])
def test_the_page_has_each_part_and_rebuilding_one_touches_nothing_else(name):
    page = PAGE.read_text(encoding="utf-8")
    rebuilt = with_part(page, name, r"new \1 text")
    before, after = rebuilt.split("\n\nnew \\1 text\n\n")
    assert page.startswith(before)
    assert page.endswith(after)
    assert with_part(rebuilt, name, r"new \1 text") == rebuilt


def test_a_missing_part_is_an_error():
    with pytest.raises(ValueError, match="generated: heart"):
        with_part("# Accuracy", "heart", "text")
