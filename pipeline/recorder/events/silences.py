"""Alerts for the silences that no graph can see, since it gets no frames or knows no devices."""

from collections.abc import Iterator, Mapping, Sequence

from bus.messages.records import NS, Event
from bus.messages.status import PackStatus
from gateway.clocks import host_clock
from pipeline.recorder.events.alerts import OpenAlerts
from pipeline.recorder.intake.admission import Intake
from pipeline.recorder.intake.links import Link

_SILENT_S = 15.0  # without a word from a pack's gateway
_STOPPED_S = 5.0  # lets a gateway and its recorder be stopped one after the other
_UNHEARD_S = 30.0  # eight packs connect one after another
_DEVICE_S = 20.0  # most dropped links are back sooner
_AWAY_S = 3.0
_CHECK_S = 0.7
_SEVERITY = "warning"
_NO_BROKER = "Not monitored: the recorder cannot reach its broker"
_KINDS = ("gateway_silent", "gateway_stopped", "never_heard", "device_silent")

# The alert's kind, whether its cause is there, and the words for that. No verdict, no change.
_Verdict = tuple[str, bool, str]


class Silences:
    def __init__(
        self,
        intake: Intake,
        alerts: OpenAlerts,
        packs: Mapping[str, PackStatus],
        expected: Sequence[str] = (),
    ) -> None:
        """`expected` are subjects that some gateway ought to claim."""
        self.winding_down = False  # the recording is being ended, and its packs with it
        self._intake, self._packs, self._expected = intake, packs, expected
        self._alerts = alerts
        self._checked_s = self._listening_s = intake.began_s
        self._down_s: dict[str, float] = {}  # since when one of a subject's devices is down
        self._open = {
            (subject, kind): key
            for subject, key in alerts.raised
            if (kind := key.rpartition("-")[0]) in _KINDS
        }

    def check(self, now_s: float, connected: bool) -> list[tuple[str, Event]]:
        if now_s - self._checked_s < max(_CHECK_S, len(self._intake.links) / 1000):
            return []
        if now_s - self._checked_s > _AWAY_S:  # this process was not listening
            self._listening_s = now_s
        self._checked_s, events, intake = now_s, [], self._intake
        for subject in {**intake.links, **dict.fromkeys(self.awaited())}:
            excused = self.winding_down and not self._is_being_read(subject)
            for kind, present, text in self._verdicts(subject, now_s):
                if present == ((subject, kind) in self._open) or (present and excused):
                    continue
                if present:
                    key = self._open[subject, kind] = f"{kind}-{host_clock.now_ns() // NS}"
                else:
                    key = self._open.pop((subject, kind))
                state = "raised" if present else "cleared"
                severity = self._alerts.raised.get((subject, key), {}).get("severity") or _SEVERITY
                if present and not connected:  # which holds for everyone
                    text, severity = _NO_BROKER, "grave"
                event = Event(intake.now_ns(subject), "alert", text, key, state, severity=severity)
                events.append((subject, event))
        return events

    def _is_being_read(self, subject: str) -> bool:
        """Such a pack runs on after the stop, and the operator is told that it is monitored."""
        link, pack = self._intake.links.get(subject), self._packs.get(subject)
        return bool(link and not link.ended and pack and pack.after_fetch)

    def awaited(self) -> list[str]:
        return [*self._expected, *(subject for subject, _ in self._open)]

    def _verdicts(self, subject: str, now_s: float) -> Iterator[_Verdict]:
        link = self._intake.links.get(subject)
        if self._intake.is_signed_out(subject):
            yield from ((kind, False, "Signed out") for kind in _KINDS)
        elif link is None and subject not in self._expected:
            yield "never_heard", False, "No longer in the settings"
        elif link is None:
            if now_s - self._listening_s > _UNHEARD_S:
                yield "never_heard", True, "Pack never heard: no gateway has claimed it"
        else:
            yield from self._of_gateway(subject, link, now_s)
            yield from self._of_first_sample(subject, link, now_s)
            yield from self._of_devices(subject, link, now_s)

    def _of_gateway(self, subject: str, link: Link, now_s: float) -> Iterator[_Verdict]:
        heard_s, name = self._intake.tallies[subject].heard_s, link.gateway
        quiet_s = now_s - max(heard_s, self._listening_s)
        if not link.ended and quiet_s > _SILENT_S:
            yield "gateway_silent", True, f"Pack silent: no word from gateway {name}"
        elif heard_s > self._intake.began_s and now_s - heard_s <= _SILENT_S:
            yield "gateway_silent", False, f"Gateway {name} is back"
        # A gateway of the first release does not say why a pack ended.
        if not (link.ended and (link.ending == "stopped" or (link.live and not link.ending))):
            yield "gateway_stopped", False, f"Gateway {name} is back"
        elif quiet_s > _STOPPED_S:
            yield "gateway_stopped", True, f"Not monitored: gateway {name} was stopped"

    def _of_first_sample(self, subject: str, link: Link, now_s: float) -> Iterator[_Verdict]:
        tally = self._intake.tallies[subject]
        waited_s = now_s - max(tally.awaited_s, self._listening_s)
        if not link.unheard:
            yield "never_heard", False, "Pack heard"
        elif not link.ended and max(waited_s, tally.empty_ns / NS) > _UNHEARD_S:
            yield "never_heard", True, "Pack never heard: check that it is on, worn and in range"

    def _of_devices(self, subject: str, link: Link, now_s: float) -> Iterator[_Verdict]:
        pack = self._packs.get(subject)
        if pack is None or not pack.devices:
            return
        down = [device.name for device in pack.devices if device.link in ("connecting", "down")]
        if not down or link.ended or not any(device.link == "up" for device in pack.devices):
            self._down_s.pop(subject, None)  # with all of them down, the graph speaks
            if not down or len(pack.devices) == 1:
                yield "device_silent", False, "No device of several is silent"
        elif now_s - self._down_s.setdefault(subject, now_s) > _DEVICE_S:
            yield "device_silent", True, f"Device silent: {', '.join(down)}"
