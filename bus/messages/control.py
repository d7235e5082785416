"""The JSON messages between gateway and recorder, and JSON for everyone else."""

import json
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from bus.plumbing.limits import MAX_TEXT_CHARS, MAX_TIME_NS
from bus.plumbing.names import check_name, printable

Name = Annotated[str, AfterValidator(check_name)]
_Stream = Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]
_Seq = Annotated[int, Field(ge=0, lt=2**62)]
_Reason = Annotated[str, Field(max_length=2 * MAX_TEXT_CHARS), AfterValidator(printable)]
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class _Control(BaseModel):
    # Unknown fields are passed over, so that a later release can add some.
    model_config = ConfigDict(frozen=True, extra="ignore")

    def packed(self) -> bytes:
        return self.model_dump_json(exclude_defaults=True).encode()


class Hello(_Control):
    """A gateway claims a subject and asks where the recorder stands."""

    version: int = Field(ge=1, le=255)  # of the payloads to come
    gateway: Name
    outbox: Name  # stays the same when the gateway restarts or is renamed
    stream: _Stream
    first: _Seq  # the oldest message that the outbox still holds
    number: _Seq  # comes back as `answers`
    live: bool  # whether the samples' times follow the clock on the wall
    time_ns: int | None = Field(None, ge=0, le=MAX_TIME_NS)  # by the gateway's clock
    asks: bool = False  # only whether the archive knows the stream: it claims nothing
    run: _Seq = 0  # differs after each start of the gateway
    inherited: _Seq | None = None  # the newest message that the outbox held at that start


class Ack(_Control):
    """The recorder's word that everything up to `seq` is durable."""

    archive: Name
    stream: _Stream
    seq: _Seq
    taken: _Seq | None = None  # up to here they are monitored, from memory if beyond `seq`
    answers: _Seq | None = None
    known: bool = True  # false if this archive holds nothing of the stream
    resend: bool = False  # a message came out of order
    refused: _Reason = ""  # why the recorder takes nothing of this stream


def first_fault(error: ValidationError) -> str:
    """Names the field, and never quotes its value, which may be of any length."""
    fault = error.errors(include_input=False, include_url=False)[0]
    if not fault["loc"]:
        return "it is not a JSON object"
    name = printable(".".join(map(str, fault["loc"])))[:80]
    message = printable(fault["msg"].removeprefix("Value error, "))[:120]
    return f"'{name}' is wrong ({message[:1].lower()}{message[1:]})"


def iso_time(time_ns: int) -> str:
    moment = _EPOCH + timedelta(microseconds=time_ns // 1000)
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")


def ns_of(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def to_json(message: Mapping[str, Any]) -> bytes:
    """A row or status as strict JSON, with `time` in ISO 8601 and null for what is not finite."""
    if isinstance(message.get("time"), int):
        message = {**message, "time": iso_time(message["time"])}
    try:
        return json.dumps(message, allow_nan=False, default=_plain).encode()
    except ValueError:
        finite = json.loads(json.dumps(message, default=_plain), parse_constant=lambda _: None)
        return json.dumps(finite).encode()


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def json_object(message: bytes) -> dict[str, Any]:
    """Raises ValueError for anything else. Numbers that are not finite become null."""
    try:
        content = json.loads(message, parse_constant=lambda _: None)
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict):
        raise ValueError("it is not a JSON object")
    return content
