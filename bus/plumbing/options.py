"""The base of every settings table, and its errors in plain words."""

import difflib
from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from bus.plumbing.errors import InputError
from bus.plumbing.names import printable


class Options(BaseModel):
    """Frozen, checked settings. A misspelt name is an error, never silently ignored."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def checked(cls, values: Mapping[str, Any], where: str) -> Self:
        """Build from a settings table; `where` names that table in the error."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problems = "; ".join(_explain(item, cls) for item in error.errors()[:3])
            raise InputError(f"{where}: {problems}.") from None


def did_you_mean(word: str, choices: Any) -> str:
    """The remedy for an unknown name: the nearest known one, or else all of them."""
    known = list(choices)
    by_lower_case = {name.lower(): name for name in known}
    if near := difflib.get_close_matches(word.lower(), by_lower_case, n=1):
        return f"did you mean '{by_lower_case[near[0]]}'"
    return f"choose from {', '.join(known[:32])}{', ...' * (len(known) > 32)}"


def _explain(item: Any, model: type[Options]) -> str:
    name = ".".join(str(part + 1 if isinstance(part, int) else part) for part in item["loc"])
    name = printable(name)[:120]
    if item["type"] == "extra_forbidden":
        known = [field.alias or key for key, field in model.model_fields.items()]
        remedy = did_you_mean(name, known) if len(item["loc"]) == 1 and known else "remove it"
        return f"'{name}' is not a setting ({remedy})"
    if item["type"] == "missing":
        return f"'{name}' is missing; add it"
    message = str(item["msg"]).removeprefix("Value error, ").rstrip(".")
    if not name:
        return message
    return f"'{name}' is {_quoted(item['input'])}, but {message[0].lower()}{message[1:]}"


def _quoted(value: object) -> str:
    try:
        text = repr(value)
    except (ValueError, RecursionError):  # thousands of digits, or of brackets
        return "far too large"
    return text if len(text) <= 120 else f"{text[:100]}..."
