"""Decides which of the gateways' messages go into the journal, and what to answer. No I/O."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from bus.messages import payload
from bus.messages.control import Ack, Hello
from bus.messages.records import NS, Batch, Event, Row
from bus.plumbing import limits
from bus.plumbing.errors import NewerFormatError
from bus.plumbing.names import printable
from gateway.clocks import host_clock
from pipeline.recorder.intake.complaints import Complaints
from pipeline.recorder.intake.links import Group, Link, Tally
from storage.archive.bookkeeping.losses import CAUSES as LOSSES
from storage.archive.layout.manifest import StoredSubject
from storage.archive.layout.schema import event_row

_ACK_EVERY_S = 0.9  # unless the gateway is waiting; each ack costs as much as a message
_TAKE_OVER_S = 10.0  # of silence, before another outbox under the same gateway name is believed
_SAME_CLOCK_NS = NS // 4  # less is taken for the delay of the message that told the time
_OUT = ("roster", "out")
_STOPPED = "the gateway was not running"
_BREAK_NS = NS // 2  # a shorter pause between two streams is not reported as a gap


def _return_ns(batch: Batch) -> int | None:
    """The first sample after any sign-out. A replay also sends the time that someone was away."""
    out_ns = max((e.time_ns for e in batch.events if (e.kind, e.state) == _OUT), default=0)
    later = (block.time_ns[block.time_ns > out_ns] for block in batch.blocks)
    return min((int(times[0]) for times in later if len(times)), default=None)


class Intake:
    def __init__(
        self,
        archive_id: str,
        links: Mapping[str, Any],
        subjects: Mapping[str, StoredSubject],
        now_s: float,
        events: Sequence[Row] = (),
    ) -> None:
        self.links = {s: Link(until_ns=stored.end_ns, ended=True) for s, stored in subjects.items()}
        self.links.update({subject: Link.stored(link) for subject, link in links.items()})
        self.touched: set[str] = set()  # links that changed outside a group
        outs = {r["subject"]: r["time"] for r in events if (r["kind"], r["state"]) == _OUT}
        self._never_came = outs.keys() - self.links.keys()  # and were signed out
        for subject, link in self.links.items():
            if not link.outbox and outs.get(subject, -1) >= link.until_ns:
                link.signed_out = True
        self.tallies = {subject: Tally(now_s) for subject in self.links}
        for subject, stored in subjects.items():
            tally, channels = self.tallies[subject], stored.channels.values()
            tally.samples, tally.origin_ns = sum(c.samples for c in channels), stored.origin_ns
            tally.channels = {(c.sent_as, c.kind, c.unit, c.scale, c.offset) for c in channels}
        for row in events:
            attends = row["kind"] == "roster" and row["state"] in ("in", "out")
            if attends and row["subject"] in self.tallies:
                self.tallies[row["subject"]].on_attendance(row["time"], row["state"] == "out")
        self.began_s = now_s
        self._stored_s = {subject: self.durable_s(subject) for subject in self.links}
        self.counts: Counter[str] = Counter()
        self.unwritten: Counter[str] = Counter()  # each subject's messages that are only in memory
        self.complaints = Complaints()
        self._archive_id = archive_id

    def _ack(self, stream: str, seq: int = 0, **fields: Any) -> Ack:
        return Ack(archive=self._archive_id, stream=stream, seq=seq, **fields)

    def as_durable(self, subject: str, ack: Ack) -> Ack:
        """Confirms only what is on the disk. The rest is due again with the next acks."""
        if not (unwritten := self.unwritten[subject]) or not ack.seq:
            return ack
        self.tallies[subject].acked = durable = max(ack.seq - unwritten, 0)
        return ack.model_copy(update={"seq": durable, "taken": ack.seq})

    def durable_s(self, subject: str) -> float:
        origin_ns = self.tallies[subject].origin_ns
        return 0.0 if origin_ns is None else max(0, self.links[subject].until_ns - origin_ns) / NS

    def saved_s(self, subject: str) -> float:
        """That, without the time that they were signed out."""
        away_ns = self.tallies[subject].away_until(self.links[subject].until_ns)
        return max(0.0, self.durable_s(subject) - away_ns / NS)

    def now_ns(self, subject: str, ago_s: float = 0.0) -> int:
        """A worn pack is at its gateway's present even while its samples are held up. A played
        one is where its samples have come to, which wait in turn with whatever came `ago_s` ago."""
        link = self.links.get(subject)
        if link and not link.live and link.until_ns:
            return link.until_ns
        return self.signal_ns(subject, host_clock.now_ns() - round(ago_s * NS))

    def signal_ns(self, subject: str, time_ns: int) -> int:
        """What a worn pack's samples were stamped with at this time by the recorder's clock."""
        link = self.links.get(subject)
        shifted_ns = time_ns + (link.clock_ns if link and link.live else 0)
        return min(max(0, shifted_ns), limits.MAX_TIME_NS)

    def is_signed_out(self, subject: str) -> bool:
        link = self.links.get(subject)
        return link.signed_out if link else subject in self._never_came

    def on_word(self, subject: str, time_ns: int | None, ending: str, now_s: float) -> None:
        """Its gateway has been heard, and may have told the time."""
        link, tally = self.links[subject], self.tallies[subject]
        tally.heard_s, clock_ns = now_s, link.clock_ns
        if time_ns is not None:
            tally.clocks_ns.append(time_ns - host_clock.now_ns())
            ahead_ns = max(tally.clocks_ns)  # the least delayed
            if abs(ahead_ns - clock_ns) > _SAME_CLOCK_NS:
                clock_ns = ahead_ns if abs(ahead_ns) > _SAME_CLOCK_NS else 0
        if (link.clock_ns, link.ending) != (clock_ns, ending):
            link.clock_ns, link.ending = clock_ns, ending
            self.touched.add(subject)

    def on_roster(self, subject: str, event: Event, now_s: float) -> None:
        link = self.links.get(subject)
        if event.kind != "roster" or event.state not in ("in", "out"):
            return
        if link is None:
            self._never_came.add(subject)
            return
        link.signed_out, link.unheard = event.state == "out", event.state == "in"
        self.tallies[subject].on_attendance(event.time_ns, link.signed_out)
        self.tallies[subject].awaited_s, self.tallies[subject].empty_ns = now_s, 0
        if link.broken_by not in LOSSES:
            link.broken_by = ""  # the time between is no gap
        self.touched.add(subject)

    def has_reached(self, duration_s: float, anew: bool) -> bool:
        before_s = self._stored_s if anew else {}
        return bool(self.counts["messages"] if anew else self.links) and all(
            link.ended or self.durable_s(subject) - before_s.get(subject, 0) >= duration_s
            for subject, link in self.links.items()
        )

    def row(self, subject: str, event: Event) -> Row:
        tally = self.tallies.get(subject)
        return event_row(subject, event, tally.origin_ns if tally else None)

    def complain(self, text: str, now_s: float, holds_up: bool = False) -> None:
        self.counts["refused"] += 1
        self.complaints.add(text, now_s, holds_up)

    def hello(self, group: Group, subject: str, hello: Hello, now_s: float) -> None:
        link = self.links.get(subject)
        if hello.asks:
            known = link is not None and link.knows(hello.stream)
            answer = self._ack(hello.stream, answers=hello.number, known=known)
        elif refusal := self._refusal(subject, hello, now_s):
            self.complain(refusal, now_s, holds_up=True)
            answer = self._ack(hello.stream, answers=hello.number, refused=refusal)
        else:
            link = group.links[subject] = self._link(subject, hello, now_s)
            answer = self._ack(
                link.stream, link.seq, taken=link.seq, answers=hello.number, known=link.known
            )
        group.answers.append((subject, answer))

    def _link(self, subject: str, hello: Hello, now_s: float) -> Link:
        newcomer = Link(unheard=True, signed_out=subject in self._never_came)
        old = link = self.links.get(subject) or newcomer
        mended = old.broken_by if old.broken_by in LOSSES else ""
        if old.stream != hello.stream:
            link = self.links[subject] = Link(
                stream=hello.stream,
                known=old.knows(hello.stream),
                until_ns=old.until_ns,
                broken_by=mended or _STOPPED,
                signed_out=old.signed_out,
                unheard=old.unheard,
            )
        # Killed on a full disk, a gateway goes on from its outbox, with numbers that are used up.
        kept = link.seq if hello.inherited is None or hello.run == link.run else hello.inherited
        if 0 < link.seq - kept <= link.unstored:
            link.seq, link.unstored = kept, link.unstored - (link.seq - kept)
            link.repeats_until_ns, link.broken_by = link.until_ns, mended or _STOPPED
        link.run = hello.run
        if hello.first - 1 > link.seq:
            link.seq, link.broken_by = hello.first - 1, mended or "recorded into another archive"
        link.gateway, link.outbox, link.live = hello.gateway, hello.outbox, hello.live
        tally = self.tallies.setdefault(subject, Tally(now_s, awaited_s=now_s))
        tally.acked = link.seq
        tally.clocks_ns.clear()
        self.on_word(subject, hello.time_ns, link.ending, now_s)
        return link

    def refusal_of_name(self, subject: str) -> str:
        if subject in self.links:
            return ""
        if len(self.links) >= limits.MAX_SUBJECTS:
            return (
                f"The recorder already has {limits.MAX_SUBJECTS} subjects, its limit. "
                "Share them between several with `record --share`."
            )
        if twin := next((s for s in self.links if s.casefold() == subject.casefold()), None):
            return f"Subjects '{subject}' and '{twin}' differ only in case. Rename one."
        return ""

    def _refusal(self, subject: str, hello: Hello, now_s: float) -> str:
        if hello.version > payload.PAYLOAD_VERSION:
            what = f"The payload of gateway '{hello.gateway}'"
            return f"{NewerFormatError(what, hello.version, payload.PAYLOAD_VERSION)}"
        link = self.links.get(subject)
        if link is None:
            return self.refusal_of_name(subject)
        idle = link.ended or now_s - self.tallies[subject].heard_s > _TAKE_OVER_S
        if link.outbox in ("", hello.outbox) or (hello.gateway == link.gateway and idle):
            return ""
        if link.signed_out and link.ended:
            return ""
        return (
            f"Two gateways claim subject '{subject}': '{link.gateway}' has it, so "
            f"'{hello.gateway}' is refused. Give each pack its own subject name. To replace a "
            f'gateway, stop it and set [gateway] name = "{link.gateway}" on the new one.'
        )

    def samples(self, group: Group, subject: str, message: bytes, now_s: float) -> None:
        try:
            envelope = payload.envelope_of(message)
        except (payload.PayloadError, NewerFormatError) as error:
            self.complain(f"A message for '{subject}' was refused: {error}", now_s)
            return
        link = self.links.get(subject)
        if link is None or link.stream != envelope.stream:
            self.counts["unclaimed"] += 1  # its gateway will say hello when no ack comes
            return
        tally = self.tallies[subject]
        tally.heard_s = now_s
        if envelope.seq <= link.seq:
            self.counts["duplicates"] += 1
        elif envelope.seq > link.seq + 1:
            self.counts["out_of_order"] += 1
            if now_s - tally.resend_s > _ACK_EVERY_S:
                tally.resend_s = now_s
                group.answers.append((subject, self._ack(link.stream, link.seq, resend=True)))
        else:
            try:
                self._accept(group, subject, message, envelope, now_s)
            except payload.PayloadError as error:
                text = f"A message for '{subject}' was refused: {error}. Check its devices."
                text = printable(text)[: limits.MAX_TEXT_CHARS]
                self.complain(text, now_s, holds_up=True)
                group.answers.append((subject, self._ack(link.stream, refused=text)))

    def _accept(
        self, group: Group, subject: str, message: bytes, envelope: payload.Envelope, now_s: float
    ) -> None:
        def on_refused(why: str) -> None:
            self.complain(f"An event for '{subject}' was refused: {why}.", now_s)

        batch = payload.decode(message, on_refused)
        link, tally = self.links[subject], self.tallies[subject]
        if link.repeats_until_ns and not envelope.filled:  # there the writer knows what is new
            batch = batch.split(link.repeats_until_ns)[1]
            message = payload.encode(envelope.stream, envelope.seq, batch, envelope.final)
        sent = (block.channel for block in batch.blocks)
        channels = tally.channels | {(c.name, c.kind, c.unit, c.scale, c.offset) for c in sent}
        if len(channels) > limits.MAX_CHANNELS:
            raise payload.PayloadError(f"the subject has over {limits.MAX_CHANNELS} channels")
        samples = weight = batch.samples
        if envelope.filled:  # its samples are for the archive alone
            samples = 0 if tally.origin_ns is None else batch.split(tally.origin_ns)[1].samples
            batch = replace(batch, blocks=())
        for event in batch.events:
            self.on_roster(subject, event, now_s)
        if link.signed_out and not envelope.final and (at_ns := _return_ns(batch)) is not None:
            back = Event(at_ns, "roster", "Signed in: their gateway sends again", "pack", "in")
            self.on_roster(subject, back, now_s)
            group.events.append((subject, back))
        if batch.blocks:
            link.unheard = False
            link.repeats_until_ns *= batch.until_ns < link.repeats_until_ns
        elif link.unheard and link.known and not link.ended:
            tally.empty_ns += max(0, batch.until_ns - link.until_ns)
        if batch.blocks and (link.broken_by or tally.origin_ns is None):
            first_ns = min(int(block.time_ns[0]) for block in batch.blocks)
            if tally.origin_ns is None:
                tally.origin_ns = first_ns
            elif (pause_ns := first_ns - link.until_ns) > _BREAK_NS:
                gap = Event(link.until_ns, "gap", link.broken_by, duration_s=pause_ns / NS)
                group.events.append((subject, gap))
            link.broken_by = ""
        if not link.broken_by or tally.origin_ns is None:
            link.until_ns = max(link.until_ns, batch.until_ns)
        link.seq, link.ended, link.known = envelope.seq, envelope.final, True
        link.unstored = link.unstored + 1 if envelope.unstored else 0
        tally.channels, tally.samples = channels, tally.samples + samples
        self.counts["messages"] += 1
        group.messages.append((subject, message))
        group.batches.append((subject, batch))
        group.links[subject] = link
        group.weight += weight + 20 * (1 + len(batch.events) + len(batch.packets))
        if envelope.urgent or envelope.final:
            group.urgent.add(subject)

    def acks(self, urgent: set[str], now_s: float) -> list[tuple[str, Ack]]:
        """The confirmations that are due. Like any ack, they go out `as_durable`."""
        due = []
        for subject, link in self.links.items():
            tally = self.tallies[subject]
            if link.seq > tally.acked and (
                subject in urgent or now_s - tally.acked_s >= _ACK_EVERY_S
            ):
                tally.acked, tally.acked_s = link.seq, now_s
                due.append((subject, self._ack(link.stream, link.seq)))
        return due

    def calls_to_resend(self) -> list[tuple[str, Ack]]:
        """After a reconnection, so that gateways need not wait for their time-out."""
        return [(s, self._ack(link.stream, resend=True)) for s, link in self.links.items()]
