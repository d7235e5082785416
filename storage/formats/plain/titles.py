"""What the lines above a table say of it: its rate, its start, and what its columns are."""

import re
from collections.abc import Sequence
from dataclasses import replace

from storage.formats.labels import role_of
from storage.formats.tabular.layout import Layout
from storage.formats.tabular.numbers import to_number
from storage.formats.tabular.stamps import Stamps

_NUMBER = r"(\d+(?:[.,]\d+)?)\s*"
_RATES = (
    r"\b(?:sampl\w*[ _]?(?:rate|freq\w*)|fs|abtastrate)\b(?:[ _]*[(\[]?hz[)\]]?)?[\s:=,;\"]*"
    rf"{_NUMBER}(k?)",
    rf"[,;\t]\"?{_NUMBER}()hertz",  # a watch's ECG, in any language
)
_LABELS = re.compile(r"\W*(?:labels?|columns|channels|signals?|sensors?)\s*(?::=|[:=])(.*)", re.I)
_LEAD = re.compile(r'"?(\w+)"?[,;\t:] *"?\1 (I{1,3})\W*$', re.IGNORECASE)
_UNIT = re.compile(r'[^\W\d]+"?[,;\t:] *"?([µμum]V)\W*$')
_START = re.compile(r'\W*record(?:ed|ing) date"?[,;\t:] *"?([^";\t]*)', re.IGNORECASE)


def stated_rate(titles: Sequence[str]) -> float | None:
    for form in _RATES:
        if found := re.search(form, "".join(titles), re.IGNORECASE):
            return to_number(found[1]) * (1000 if found[2] else 1) or None
    return None


def stated_start(titles: Sequence[str]) -> Stamps | None:
    for found in filter(None, map(_START.match, titles)):
        stamps = Stamps()
        stamps([found[1].strip(" ,\n")])
        if stamps.dated and stamps.has_clock and re.match(r"\d{4}", found[1]):
            return stamps
    return None


def with_stated_labels(layout: Layout, titles: Sequence[str]) -> Layout:
    """A line such as `# Labels:= ECG` or `Lead,Lead I` names the columns, if no header does."""
    width = len(layout.labels)
    for found in filter(None, map(_LABELS.match, titles)):
        names = re.findall(r'[^\t,;|"\s][^\t,;|"\n]*', found[1])
        names = names if len(names) == width else " ".join(names).split()
        headed = any(map(role_of, layout.labels)) and not any(map(_LABELS.match, layout.labels))
        if len(names) == width and any(map(role_of, names)) and not headed:
            return replace(layout, labels=[name.strip() for name in names])
    leads = [found[2] for found in filter(None, map(_LEAD.match, titles))]
    if width == 1 and leads:
        units = [found[1] for found in filter(None, map(_UNIT.match, titles))]
        return replace(layout, labels=[f"Lead {leads[0].upper()}"], units=units[:1] or [""])
    return layout
