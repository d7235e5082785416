"""HTML in which any plain string is escaped, so that names and labels stay text."""

from collections.abc import Iterable, Sequence
from html import escape


class Html(str):
    """Markup that is safe to put into the page as it is."""


Content = str | None | Iterable["Content"]


def join(content: Content) -> Html:
    if isinstance(content, Html):
        return content
    if isinstance(content, str):
        return Html(escape(content))
    return Html("".join(map(join, content or ())))


def tag(name: str, /, *content: Content, **attributes: object) -> Html:
    """`name` may carry classes, as in `td.number`. In attributes, `_` stands for `-`."""
    name, *classes = name.split(".")
    attributes["class"] = " ".join(classes) or None
    written = "".join(
        f' {key.replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Html(f"<{name}{written}>{join(content)}</{name}>")


def table(
    heads: Sequence[Content], rows: Iterable[Sequence[Content]], numbers: range = range(0)
) -> Html:
    """A plain table. The columns in `numbers` are set flush right."""

    def line(cell: str, contents: Sequence[Content]) -> Html:
        cells = (tag(f"{cell}.n" if i in numbers else cell, c) for i, c in enumerate(contents))
        return tag("tr", cells)

    return framed(line("th", heads), (line("td", row) for row in rows))


def framed(head: Content, body: Content) -> Html:
    """A table that scrolls on a screen too small for it, and prints in full."""
    return tag("div.scroll", tag("table", tag("thead", head), tag("tbody", body)), tabindex=0)


def note(*content: Content) -> Html:
    return tag("p.note", content)
