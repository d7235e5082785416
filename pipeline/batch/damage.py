"""How a command ends that has done what it could with a damaged archive."""

from collections.abc import Iterable

from bus.plumbing.errors import BreathlineError

_MAX_NAMED = 10


def check_whole(damage: Iterable[str], result: str) -> None:
    """Raises if there is any damage, so that the command exits with 1."""
    if faults := list(dict.fromkeys(damage)):
        more = [f"And {len(faults) - _MAX_NAMED} more."] if faults[_MAX_NAMED:] else []
        heading = (
            f"{result} was written, but may lack what is damaged or missing. Restore that from a "
            "copy, or run `breathline verify`:"
        )
        raise BreathlineError("\n  ".join([heading, *faults[:_MAX_NAMED], *more]))
