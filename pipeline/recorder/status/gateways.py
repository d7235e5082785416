"""What the gateways last said of themselves and their packs."""

import time
from dataclasses import replace

from bus.messages.control import to_json
from bus.messages.status import GatewayStatus, PackStatus, json_form, parse, time_ns_of
from bus.plumbing.limits import MAX_SUBJECTS
from pipeline.recorder.intake.admission import Intake
from pipeline.recorder.intake.share import Share
from pipeline.recorder.publisher import Publisher

_MAX_GATEWAYS = 256  # the one that was heard longest ago is forgotten
ONLINE_S = 12.0  # a gateway speaks at least every five seconds


class Gateways:
    """Its `on_` methods raise ValueError for a malformed message."""

    def __init__(
        self, intake: Intake, publisher: Publisher, share: Share, only: str | None = None
    ) -> None:
        self.packs: dict[str, PackStatus] = {}  # by subject
        self._intake, self._publisher, self._share, self._only = intake, publisher, share, only
        self._heard: dict[str, tuple[GatewayStatus, float]] = {}
        self._early: dict[str, PackStatus] = {}  # of packs whose hello is still on its way

    @property
    def online(self) -> dict[str, GatewayStatus]:
        since_s = time.monotonic() - ONLINE_S
        return {
            n: said for n, (said, at_s) in self._heard.items() if said.online and at_s > since_s
        }

    @property
    def warnings(self) -> list[str]:
        heard = self._heard.items()
        return [
            f"Gateway {name}: {text}" for name, (said, _) in heard for text in said.warnings[:3]
        ]

    def on_pack(self, subject: str, message: bytes, retained: bool, now_s: float) -> None:
        if not self._share.takes(subject):
            return
        status, link = parse(PackStatus, message), self._intake.links.get(subject)
        if link is None or status.gateway != link.gateway:
            if not retained and len(self._early) < MAX_SUBJECTS:
                self._early[subject] = status
            return
        if not retained and status.devices:
            time_ns = time_ns_of(status.time) if status.time else None
            self._intake.on_word(subject, time_ns, status.ending, now_s)
        self._take(subject, status)

    def on_claimed(self, subject: str) -> None:
        status, link = self._early.pop(subject, None), self._intake.links.get(subject)
        if status and link and status.gateway == link.gateway:
            self._take(subject, status)

    def _take(self, subject: str, status: PackStatus) -> None:
        self.packs[subject], form = status, json_form(status)
        self._publisher.tell(lambda watcher: watcher.on_pack_status(subject, form))

    def on_gateway(self, gateway: str, message: bytes, retained: bool, now_s: float) -> None:
        """On a gateway's last will, its packs' retained status is corrected."""
        status, publisher = parse(GatewayStatus, message), self._publisher
        if not retained and self._only in (None, gateway):
            self._heard.pop(gateway, None)
            self._heard[gateway] = status, now_s
            if len(self._heard) > _MAX_GATEWAYS:
                del self._heard[next(iter(self._heard))]
        for subject, pack in () if status.online else self.packs.items():
            if pack.gateway == gateway and pack.link not in ("ended", "down"):
                down = to_json(json_form(replace(pack, link="down", devices=())))
                publisher.client.publish(publisher.topics.of(subject, "status"), down, retain=True)
