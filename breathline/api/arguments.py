"""What callers pass, in the form that the rest expects. Whatever cannot be is an InputError."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any

from bus.plumbing.errors import InputError
from bus.plumbing.names import check_name


def described(value: object) -> str:
    shown = repr(value)
    return shown if len(shown) <= 40 and "\n" not in shown else f"a {type(value).__name__}"


def text_of(value: object, argument: str) -> str:
    """Text, or a whole number, as subjects and columns are often called."""
    if isinstance(value, bool) or not isinstance(value, str | Integral):
        raise InputError(f"`{argument}` is {described(value)}. Give one name, as text.")
    return str(value)


def name_of(value: object, argument: str) -> str:
    try:
        return check_name(text_of(value, argument))
    except ValueError as error:
        raise InputError(f"`{argument}` is {described(value)}, but {error}.") from None


def number_of(value: Any) -> float:
    """NaN for what is no number."""
    axes: int = getattr(value, "ndim", 0)
    try:
        return math.nan if isinstance(value, bool) or axes else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def list_of(value: object) -> list[Any]:
    """The items of a list, or the one that was given without brackets."""
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping):
        return list(value) if getattr(value, "ndim", 1) else [value]
    return [] if value is None else [value]


def words_in(value: object, argument: str) -> list[str]:
    texts = [text_of(item, argument) for item in list_of(value)]
    return " ".join(texts).replace(",", " ").split()


def takes(function: Callable[..., object], count: int) -> bool:
    """Whether it can be called with so many arguments, and has done its work on returning."""
    later = (inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction)
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        pass  # it is built in, and does not say
    return not any(check(function) for check in later)
