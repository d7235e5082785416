"""What a gateway on its own tells the terminal: links, fetches, and a line now and then."""

import asyncio
import logging
from collections import Counter
from itertools import count

from breathline.cli.output.fetch_lines import Pack, progress_lines
from bus.messages.status import json_form
from gateway.service import Gateway

log = logging.getLogger("breathline.gateway")

_SUMMARY_EVERY_S = 30
_PROGRESS_EVERY_S = 10


def being_read(gateway: Gateway) -> dict[str, Pack]:
    """The packs whose fetch has been asked for."""
    statuses = (player.status() for player in gateway.players if player.is_fetching)
    return {status.subject: json_form(status) for status in statuses if status}


async def show_gateway(gateway: Gateway) -> None:
    told: dict[tuple[str, int], tuple[str, str]] = {}
    reading: dict[str, Pack] = {}
    for second in count(1):
        await asyncio.sleep(1)
        packs = {player.plan.subject: player.pack for player in gateway.players if player.pack}
        for subject, pack in packs.items():
            for number, source in enumerate(pack.sources):
                status = source.status
                if source.live and told.get((subject, number)) != (
                    now := (status.link, status.detail)
                ):
                    told[subject, number] = now
                    log.info("%s %s: %s. %s", subject, status.profile, *now)
        before, reading = reading, being_read(gateway)
        for subject, status_form in reading.items():
            if subject not in before or second % _PROGRESS_EVERY_S == 0:
                for line in progress_lines(subject, status_form):
                    log.info("%s", line)
        if second % _SUMMARY_EVERY_S == 5:
            links = Counter(pack.status().link for pack in packs.values())
            summary = ", ".join(f"{number} {link}" for link, number in links.items()) or "none"
            log.info("Packs: %s. Unconfirmed messages: %d.", summary, gateway.waiting)
