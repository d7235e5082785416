"""Where one subject's messages stand between pack, outbox and recorder. No I/O."""

import random
import uuid
from collections import deque

from bus.messages import payload
from bus.messages.control import Ack
from bus.messages.records import Batch
from gateway.delivery.outbox import Stream, Update

_HELLO_EVERY_S = 1.0
_SILENCE_S = 5.0  # with messages on their way and no word: ask again where the recorder stands


class Lane:
    """Sequence numbers only ever stand in this order: confirmed <= taken <= sent <= made, and
    confirmed <= stored <= made. Only a full disk parts `taken` from `confirmed`, or lets `sent`
    pass `stored`: monitoring then goes on from memory.

    Nothing is sent until the recorder has answered a hello, so a broker never holds more than a
    window of messages, and an outage of any part is mended by one more hello.
    """

    def __init__(self, stream: Stream, replaces: bool = False) -> None:
        self.subject, self.stream, self.live = stream.subject, stream.id, stream.live
        self.state = self.latest_state = stream.state  # as stored; as made
        self.made = self.stored = self.inherited = stream.last
        self.confirmed = self.taken = self.sent = self._trimmed = stream.confirmed
        self.takes_unstored = False  # whether the recorder copes with numbers that are used again
        self._durable = self._furthest = 0  # in the archive; ever sent
        self.synced = False
        self.answered = False
        self.refused = ""
        self.held = False  # send nothing unless the archive turns out to have this stream's start
        self.resting = False  # nobody wears it: with nothing to send, it claims no subject
        self.stranger = False  # an archive has answered that lacks what was confirmed before
        self.oldest_ns: int | None = None  # of the unconfirmed messages, once looked up
        self.asking = False  # they are old, so its hello only asks whether the stream is known
        self.foreign = False  # it is not
        self.vouched = False  # whatever their age, they go to the next archive that answers
        self.flight: deque[int] = deque()  # sizes of the messages on their way
        self.unstored: list[bytes] = []
        self._steps: deque[tuple[int, str]] = deque()  # how far each unstored one goes; its state
        self._replaces = replaces
        self._archive = ""
        self.greeting = random.getrandbits(31)  # the number of its hello
        self._due_s = 0.0  # of the next hello

    @classmethod
    def new(cls, subject: str, live: bool) -> "Lane":
        return cls(Stream(subject, uuid.uuid4().hex, live, 0, 0, ""), replaces=True)

    @property
    def waiting(self) -> int:
        return self.made - self.confirmed

    @property
    def untaken(self) -> int:
        return self.made - self.taken

    def add(self, batch: Batch, final: bool, filled: bool = False) -> None:
        self.unstored.append(payload.encode(self.stream, self.made + 1, batch, final, filled))
        self.made += 1

    def end_step(self, state: str) -> None:
        """The messages added so far are stored together with this state of their pack."""
        self._steps.append((self.made, state))
        self.latest_state = state

    def update(self, size: int) -> Update | None:
        """What the outbox lacks, in whole steps up to about `size` bytes. Pass it to `on_stored`
        once it is written."""
        last, state, payloads = self.stored, self.state, list[bytes]()
        for made, step_state in self._steps:
            step = self.unstored[len(payloads) : made - self.stored]
            last, state, payloads = made, step_state, payloads + step
            if (size := size - sum(map(len, step))) <= 0:
                break
        if not payloads and self._trimmed == self.confirmed:
            return None
        stream = Stream(self.subject, self.stream, self.live, last, self.confirmed, state)
        return Update(stream, payloads, self._replaces)

    def on_stored(self, update: Update) -> None:
        del self.unstored[: len(update.payloads)]
        self.stored, self._trimmed = update.stream.last, update.stream.confirmed
        self.state, self._replaces = update.stream.state, False
        self.confirmed = max(self.confirmed, min(self._durable, self.stored))
        while self._steps and self._steps[0][0] <= self.stored:
            self._steps.popleft()

    def on_sent(self, size: int, now_s: float) -> None:
        if not self.flight:
            self._due_s = now_s + _SILENCE_S
        self.flight.append(size)
        self.sent += 1
        self._furthest = max(self._furthest, self.sent)

    def hello_due(self, now_s: float) -> int | None:
        """The number of a hello to send now, if one is needed."""
        if now_s < self._due_s or (self.synced and not self.flight):
            return None
        if self.foreign or (self.resting and not self.waiting):
            return None
        self.unsync()
        self._due_s = now_s + _HELLO_EVERY_S
        return self.greeting

    def unsync(self) -> None:
        if self.synced:
            self._greet_anew()
            self.vouched, self.oldest_ns = False, None
        self.synced, self._durable = False, 0
        self.taken = self.sent = self.confirmed
        self.flight.clear()

    def _greet_anew(self) -> None:
        self.greeting += 1
        self._due_s = 0.0

    def ask_first(self) -> None:
        if not self.asking:
            self.asking = True
            self.greeting += 1

    def on_set_aside(self, last: int) -> None:
        """The messages up to `last` are durable in an archive of their own."""
        self.confirmed = self.taken = self.sent = last
        self._vouch()

    def _vouch(self) -> None:
        self.vouched, self.asking, self.foreign = True, False, False
        self._greet_anew()

    def on_ack(self, ack: Ack, now_s: float) -> None:
        answer = ack.answers == self.greeting and not self.synced
        # Only the recorder that answered may confirm: a second one on the site holds other parts.
        if ack.stream != self.stream or not (answer or ack.archive == self._archive):
            return
        if self.asking:
            if answer and ack.known and not self.foreign:
                self._vouch()
            elif answer:
                self.foreign = True
            return
        taken = max(ack.seq, ack.taken or 0)
        if ack.refused or taken > max(self.stored, self._furthest):
            self.refused = ack.refused or (
                f"The archive holds more of {self.subject} than this outbox ever did, so it "
                "is an old copy. Use the original, or record into a new archive."
            )
            self.unsync()
            self._due_s = now_s + _SILENCE_S
            return
        self._advance(ack.seq, taken if answer or self.synced else ack.seq, now_s)
        if answer:
            self.takes_unstored = ack.taken is not None
            self.synced, self.refused, self._archive = True, "", ack.archive
            self.answered, self.held = True, self.held and not ack.known
            self.stranger = self.confirmed > 0 and not ack.known
        elif ack.resend:
            self.unsync()

    def _advance(self, durable: int, taken: int, now_s: float) -> None:
        self._durable = max(self._durable, durable)
        self.confirmed = max(self.confirmed, min(durable, self.stored))
        if taken > self.taken:
            for _ in range(min(taken - self.taken, len(self.flight))):
                self.flight.popleft()
            self.taken, self.sent = taken, max(self.sent, taken)
            if self.synced:
                self._due_s = now_s + _SILENCE_S
