"""Writes the tables of settings.md and nodes.md from the code: `python -m docs.tables`."""

import inspect
import json
from pathlib import Path
from typing import get_args

from pydantic_core import to_jsonable_python

from benchmarks.accuracy.markdown import table, with_part
from bus.mqtt.address import BrokerSettings
from bus.plumbing.options import Options
from nodes import catalog
from pipeline.settings import file

DOCS = Path(__file__).parent / "reference"
_TABLES = {
    "broker": BrokerSettings,
    "gateway": file.GatewaySettings,
    "recorder": file.RecorderSettings,
    "console": file.ConsoleSettings,
    "graph": file.GraphSettings,
    "recording": file.RecordingSettings,
}


def fields(model: type[Options]) -> str:
    rows = []
    for name, field in model.model_fields.items():
        default = None if field.is_required() else field.get_default(call_default_factory=True)
        nested = any(
            inspect.isclass(a) and issubclass(a, Options) for a in get_args(field.annotation)
        )
        plain = to_jsonable_python(default)
        shown = "" if nested or plain in (None, [], {}) else f"`{json.dumps(plain)}`"
        meaning = (field.description or "").rstrip(".").replace("|", "\\|")
        rows.append((f"`{name}`", "required" if field.is_required() else shown, meaning))
    return table(("Setting", "Default", "Meaning"), rows) if rows else ""


def nodes() -> str:
    sections = []
    for name in catalog.BUILT_IN:
        core = catalog.core_named(name)
        summary = " ".join((inspect.getdoc(core) or "").split("\n\n")[0].split())
        sections.append(f"### `{name}`\n\n{summary}\n\n{fields(core.Settings)}".strip())
    return "\n\n".join(sections)


def pages() -> dict[Path, str]:
    """What each page should hold."""
    parts = {
        "settings.md": {name: fields(model) for name, model in _TABLES.items()},
        "nodes.md": {"nodes": nodes()},
    }
    built = {}
    for name, texts in parts.items():
        page = (DOCS / name).read_text(encoding="utf-8")
        for part, text in texts.items():
            page = with_part(page, part, text)
        built[DOCS / name] = page
    return built


if __name__ == "__main__":
    for path, content in pages().items():
        path.write_text(content, encoding="utf-8")
