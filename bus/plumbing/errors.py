"""Failures that a user can act on. The message names the cause and the remedy."""


class BreathlineError(Exception):
    """Something failed while running. Commands exit with 1."""

    exit_code = 1


class InputError(BreathlineError):
    """A file, flag or setting is wrong or ambiguous. Commands exit with 2."""

    exit_code = 2


class NewerFormatError(InputError):
    """Stored or sent by a later release than this one."""

    def __init__(self, what: str, found: int, known: int) -> None:
        super().__init__(
            f"{what} has format version {found}, and this Breathline reads up to version {known}. "
            "Upgrade Breathline."
        )
        self._parts = (what, found, known)

    def __reduce__(self) -> tuple[type["NewerFormatError"], tuple[str, int, int]]:
        return type(self), self._parts
