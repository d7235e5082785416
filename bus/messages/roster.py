"""Asking who wears what, and changing it: from operator to recorder, and on to a gateway."""

import re
import uuid
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from bus.messages.control import Name, json_object
from bus.messages.records import MountingName
from bus.messages.status import Label
from bus.plumbing.errors import BreathlineError, InputError
from bus.plumbing.limits import MAX_JSON_BYTES
from bus.plumbing.names import check_name, printable
from bus.plumbing.options import Options

SIMULATED = "simulated"

MaxHeartRate = Annotated[float, Field(ge=100, le=250)]
Age = Annotated[float, Field(ge=5, le=110)]
_Id = Annotated[str, Field(min_length=1, max_length=64), AfterValidator(check_name)]
_MAX_ANSWER = 4000
_UNREADABLE = "A roster request was refused"  # as every release words it
_SET = {"max_heart_rate_bpm", "age", "mounting"}
_TAKES = {
    "add": {"profile", "address", "replaces", "gateway", "stored", "skip_fetch", *_SET},
    "remove": {"address", "skip_fetch"},
    "move": {"to", "skip_fetch", *_SET},
    "set": _SET,
    "fetch": set(),
    "skip": set(),
}


def _new_id() -> str:
    return uuid.uuid4().hex[:16]


def max_heart_rate(given_bpm: float | None, age: float | None) -> float | None:
    """As given, or else 208 - 0.7 * age (Tanaka, Monahan and Seals, 2001)."""
    return given_bpm if given_bpm is not None or age is None else float(round(208 - 0.7 * age))


class RosterChange(Options):
    """`add` signs someone in, or gives them a further device, or one in place of `replaces`.
    `remove` signs them out, or takes the device at `address` off. `move` hands their whole pack
    `to` the next trainee. `set` gives only a maximum heart rate, an age or a mounting.

    `fetch` fills their gaps from what their devices stored, and `skip` ends a fetch. A change that
    takes such a device from them waits for a fetch, unless `skip_fetch` is set.

    A repeat with the same `id` does nothing twice.
    """

    action: Literal["add", "remove", "move", "set", "fetch", "skip"]
    subject: Name
    id: _Id = Field(default_factory=_new_id)
    profile: Name | None = None
    address: Label | None = None
    replaces: Label | None = None
    gateway: Name | None = None
    to: Name | None = None
    max_heart_rate_bpm: MaxHeartRate | None = None
    age: Age | None = None
    mounting: MountingName | None = None
    stored: bool | None = None  # as the setting, for the device that is added
    skip_fetch: bool | None = None

    @property
    def max_bpm(self) -> float | None:
        return max_heart_rate(self.max_heart_rate_bpm, self.age)

    @property
    def is_about_memory(self) -> bool:
        return self.action in ("fetch", "skip") or bool(self.stored)

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = {name for name, value in self if value not in (None, "")}
        if extra := given - _TAKES[self.action] - {"action", "subject", "id"}:
            raise ValueError(f"'{min(extra)}' does not go with '{self.action}'; leave it out")
        needed = {"add": {"profile"}, "move": {"to"}, "set": _SET}.get(self.action)
        if needed and not needed & given:
            raise ValueError(f"'{self.action}' needs '{' or '.join(sorted(needed))}'; add it")
        profile = (self.profile or "").casefold()
        if profile == SIMULATED != self.profile:
            raise ValueError(f"'{self.profile}' is not a profile; write '{SIMULATED}'")
        if profile == "recording":
            raise ValueError("a recording can be played only from the settings; list it there")
        if self.profile == SIMULATED and self.address:
            raise ValueError("a simulated pack has no address; leave it out")
        return self


class RosterQuery(Options):
    action: Literal["list"] = "list"
    id: _Id = Field(default_factory=_new_id)
    scan: bool = False  # have the gateways look for devices for a while


class RosterAnswer(BaseModel):
    model_config = ConfigDict(frozen=True, extra="ignore")

    id: _Id
    outcome: Literal["done", "refused", "failed"] = "done"
    text: Annotated[str, AfterValidator(lambda text: printable(text[:_MAX_ANSWER]))] = ""
    roster: dict[str, Any] | None = None  # to a query; while `pending`, only its subject
    pending: bool | None = None  # it waits for a fetch; a later repeat gets the last word

    @classmethod
    def of_failure(cls, id: str, error: Exception) -> Self:
        """Whatever went wrong with a change, the recording goes on."""
        text = str(error) if isinstance(error, BreathlineError) else f"It failed: {error!r}."
        return cls(
            id=id, outcome="refused" if isinstance(error, InputError) else "failed", text=text
        )

    @property
    def is_not_understood(self) -> bool:
        """For a well-formed request, this shows that an older release has answered."""
        return self.outcome == "refused" and self.text.startswith(_UNREADABLE)

    def result(self) -> str:
        if self.outcome != "done":
            raise (InputError if self.outcome == "refused" else BreathlineError)(self.text)
        return self.text

    def packed(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()


class RefusedRequest(InputError):
    """`id` is the request's, if that much could be read."""

    def __init__(self, text: str, id: object = None) -> None:
        super().__init__(text)
        self.id = id if isinstance(id, str) and re.fullmatch(r"[!-~]{1,64}", id) else ""


def parse_request(message: bytes) -> RosterChange | RosterQuery:
    what = _UNREADABLE
    try:
        if len(message) > MAX_JSON_BYTES:
            raise ValueError("it is over the size limit")
        fields = json_object(message)
    except ValueError as error:
        raise RefusedRequest(f"{what}: {error}.") from None
    try:
        if fields.get("action") == "list":
            return RosterQuery.checked(fields, what)
        return RosterChange.checked(fields, what)
    except InputError as error:
        raise RefusedRequest(str(error), fields.get("id")) from None
