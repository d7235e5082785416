"""`--start` and `--end`: a moment in a subject's recording."""

import math
from datetime import UTC, datetime

from bus.messages.control import ns_of
from bus.messages.records import NS
from bus.plumbing.errors import InputError
from bus.plumbing.limits import MAX_TIME_NS


def moment_ns(text: str, origin_ns: int, flag: str) -> int:
    """Seconds or h:mm:ss from the first sample, or an ISO date and time, in UTC unless it says."""
    try:
        parts = [float(part) for part in text.split(":")]
        seconds: float = sum(part * 60**place for place, part in enumerate(reversed(parts)))
        if len(parts) <= 3 and min(parts) >= 0 and math.isfinite(seconds) and seconds < 1e9:
            return origin_ns + round(seconds * NS)
    except ValueError:
        pass
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"{flag} is '{text}'. Give seconds from the first sample (90), h:mm:ss (0:01:30), or "
            "a date and time (2026-05-04T10:15:00Z)."
        ) from None
    time_ns = ns_of(moment if moment.tzinfo else moment.replace(tzinfo=UTC))
    return min(max(time_ns, 0), MAX_TIME_NS)  # no archive holds a time outside these
