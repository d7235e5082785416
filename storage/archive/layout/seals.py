"""JSON that carries a checksum of its own content."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any, Literal

Seal = Literal["none", "whole", "broken"]

_SEAL = "content_sha256"


def _digest(content: Mapping[str, Any]) -> str:
    rest = {key: value for key, value in content.items() if key != _SEAL}
    return hashlib.sha256(json.dumps(rest).encode()).hexdigest()


def sealed_json(content: Mapping[str, Any]) -> bytes:
    """With a checksum of its content, since most flipped bits leave JSON well-formed."""
    whole = {**content, _SEAL: _digest(content)}
    text = json.dumps(whole, indent=1, ensure_ascii=False)
    return text.encode(errors="backslashreplace") + b"\n"


def sealed_text(text: str) -> bytes:
    """The same, for an object that is already as `json.dumps` writes it by default."""
    data = text.encode()
    return data[:-1] + f', "{_SEAL}": "{hashlib.sha256(data).hexdigest()}"}}\n'.encode()


def seal_of(content: Mapping[str, Any]) -> Seal:
    if _SEAL not in content:
        return "none"
    return "whole" if content[_SEAL] == _digest(content) else "broken"
