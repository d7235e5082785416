"""The report's section on how the results were made: versions and settings."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from breathline.reporting.markup import Content, Html, note, table, tag
from bus.version import __version__
from storage.archive.reading.reader import Archive


def provenance(archive: Archive) -> Html:
    manifest = archive.manifest
    facts = {
        "Archive": archive.shown(archive.path.resolve().name),
        "State": manifest.state,
        "Reprocessed from": manifest.reprocessed_from,
        "Results by": f"Breathline {manifest.software_version}",
        "Archive format": str(manifest.format_version),
        "Report by": f"Breathline {__version__}",
    }
    return tag(
        "section.provenance",
        tag("h2", "Settings and version"),
        tag("dl", ([tag("dt", name), tag("dd", fact)] for name, fact in facts.items() if fact)),
        _settings("Settings", manifest.settings),
        (_settings("Settings earlier in this recording", s) for s in manifest.earlier_settings),
        id="settings",
    )


def _leaves(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
        value = dict(enumerate(value, 1))
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _leaves(item, f"{path}.{key}" if path else str(key))
    elif value not in (None, [], ""):
        yield path, value


def _settings(title: str, settings: Mapping[str, Any]) -> Content:
    graph = settings.get("graph")
    nodes = [
        [str(node.get("type")), _written({k: v for k, v in node.items() if k != "type"}) or "–"]
        for node in (graph.get("node", ()) if isinstance(graph, Mapping) else ())
    ]
    others = [
        [name, _written(item)]
        for name, part in settings.items()
        if name != "graph" or not nodes
        for item in (part if isinstance(part, list) else [part])
    ]
    return [
        tag("h3", title),
        table(["Node, in order", "Parameters"], nodes) if nodes else None,
        table(["Setting", "Values"], others) if others else None,
        None if settings else note("None were stored."),
    ]


def _written(part: Any) -> str:
    leaves = ((path, json.dumps(value, ensure_ascii=False)) for path, value in _leaves(part, ""))
    return ", ".join(f"{path}\u00a0=\u00a0{value}" if path else value for path, value in leaves)
