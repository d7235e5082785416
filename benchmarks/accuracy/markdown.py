"""Tables, and the generated parts of a page."""

import re
from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def with_part(page: str, name: str, text: str) -> str:
    """The page with `text` between the two marker comments of this part."""
    start, end = f"<!-- generated: {name} -->", f"<!-- end: {name} -->"
    pattern = re.compile(f"{re.escape(start)}.*?{re.escape(end)}", re.DOTALL)
    page, found = pattern.subn(lambda _: f"{start}\n\n{text.strip()}\n\n{end}", page)
    if found != 1:
        raise ValueError(f"the page must hold {start} and {end} once")
    return page
