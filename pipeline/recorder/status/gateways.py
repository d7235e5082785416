"""What the gateways last said of themselves and their packs."""

from typing import Any

from bus.control import json_object, to_json
from pipeline.recorder.intake.links import Intake
from pipeline.recorder.publisher import Publisher


class Gateways:
    """Its `on_` methods raise ValueError for a malformed message."""

    def __init__(self, intake: Intake, publisher: Publisher) -> None:
        self.packs: dict[str, dict[str, Any]] = {}  # by subject
        self.warnings: dict[str, list[str]] = {}
        self._intake, self._publisher = intake, publisher

    def on_pack(self, subject: str, message: bytes, retained: bool, now_s: float) -> None:
        if subject not in self._intake.links:
            return
        status = json_object(message)
        if status.get("gateway") == self._intake.links[subject].gateway:
            if not retained and status.get("devices"):
                self._intake.tallies[subject].heard_s = now_s
            self.packs[subject] = status
            self._publisher.tell(lambda watcher: watcher.on_pack_status(subject, status))

    def on_gateway(self, gateway: str, message: bytes) -> None:
        """On a gateway's last will, its packs' retained status is corrected."""
        status, publisher = json_object(message), self._publisher
        own = {s: pack for s, pack in self.packs.items() if pack.get("gateway") == gateway}
        warnings = status.get("warnings")
        if own and isinstance(warnings, list):
            self.warnings[gateway] = [f"Gateway {gateway}: {w}" for w in warnings[:3]]
        if status.get("online") is False:
            for subject, pack in own.items():
                if pack.get("link") not in ("ended", "down"):
                    down = to_json({**pack, "link": "down", "devices": []})
                    publisher.client.publish(publisher.topics.of(subject, "status"), down, True)
