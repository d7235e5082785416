"""Following a roster change that waits for a fetch, until its last word."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from bus.messages.roster import RosterAnswer
from bus.plumbing.errors import BreathlineError, InputError

_AGAIN_S = 1.0


async def last_word(
    ask: Callable[[], Awaitable[RosterAnswer]],
    on_waiting: Callable[[RosterAnswer | None], None],
    patience_s: float,
) -> str:
    """`ask` repeats one request. `on_waiting` gets each pending answer, or None while gateway,
    recorder or broker is away; that is borne for `patience_s` at a time."""
    answer, heard_s = await ask(), time.monotonic()
    standing: RosterAnswer | None = answer
    while answer.pending:
        on_waiting(standing)
        await asyncio.sleep(_AGAIN_S)
        try:
            standing = answer = await ask()
            heard_s = time.monotonic()
        except InputError:
            raise
        except BreathlineError as error:
            standing = None
            if time.monotonic() - heard_s > patience_s:
                raise BreathlineError(
                    f"{error} A fetch that was cut off goes on once all is running again: "
                    "`breathline pack list` shows how it stands."
                ) from None
    return answer.text
