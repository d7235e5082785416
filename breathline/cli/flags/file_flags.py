"""The flags that every command which reads recordings shares."""

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bus.plumbing.errors import InputError

if TYPE_CHECKING:
    from storage.formats import ReadOptions

# A field of ReadOptions: its flag, type, placeholder and help.
_FLAGS: dict[str, tuple[str, Any, str, str]] = {
    "rate_hz": ("--rate", float, "HZ", "Samples per second, for a file that does not say."),
    "channels": (
        "--channel",
        list[str],
        "NAME=COLUMN",
        "Which column is which channel, by label or number: ppg=CH1, ecg=2. May be repeated.",
    ),
    "time_column": ("--time-column", str, "COLUMN", "The column of times, or 'none'."),
    "time_unit": ("--time-unit", str, "UNIT", "Its unit: s, ms, us, ns, min, h or days."),
    "date_order": ("--date-order", str, "ORDER", "How to read 01/02/2024: dmy, mdy or ymd."),
    "time_zone": ("--time-zone", str, "ZONE", "The zone of dates that name none. Default: UTC."),
    "decimal": ("--decimal", str, "MARK", "The decimal mark: point or comma."),
    "encoding": ("--encoding", str, "NAME", "The code page of old text files, such as cp1251."),
    "subject": ("--subject", str, "NAME", "Only this subject of an archive or a table."),
    "join": ("--join", bool, "", "The files are one subject's sensors."),
}


def with_file_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's parameter `options` by the flags, and hand it their ReadOptions.

    A command that has a parameter of a flag's name, such as `subject`, keeps its own.
    """
    own = [p for p in inspect.signature(command).parameters.values() if p.name != "options"]
    names = [name for name in _FLAGS if all(name != p.name for p in own)]
    flags = [
        inspect.Parameter(
            f"file_{name}",
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[
                kind | None, typer.Option(flag, metavar=metavar or None, help=text)
            ],
        )
        for name, (flag, kind, metavar, text) in _FLAGS.items()
        if name in names
    ]

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        given = {name: arguments.pop(f"file_{name}") for name in names}
        command(**arguments, options=_read_options(given))

    wrapper.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in (*own, *flags)}
    return wrapper


def comma_list(text: str | None) -> list[str]:
    """The words of a flag such as `--use ppg,acc`."""
    return (text or "").lower().replace(",", " ").split()


def _read_options(given: dict[str, Any]) -> "ReadOptions":
    from storage.formats import ReadOptions

    given["channels"] = _channels(given["channels"] or [])
    values = {name: value for name, value in given.items() if value is not None}
    for name, value in values.items():
        ReadOptions.checked({name: value}, _FLAGS[name][0])
    return ReadOptions(**values)


def _channels(pairs: list[str]) -> dict[str, str]:
    """A name given twice is numbered, as a file's second PPG is."""
    channels: dict[str, str] = {}
    for pair in pairs:
        name, _, column = (part.strip() for part in pair.partition("="))
        if not column:
            raise InputError(f"--channel {pair}: say which is which, as in --channel ppg={name}.")
        unique, number = name.lower(), 1
        while unique in channels:
            unique = f"{name.lower()}_{(number := number + 1)}"
        channels[unique] = column
    return channels
