"""What a gateway on its own tells the terminal: changes of link, and a line now and then."""

import asyncio
import logging
from collections import Counter
from itertools import count

from gateway.service import Gateway

log = logging.getLogger("breathline.gateway")

_SUMMARY_EVERY_S = 30


async def show_gateway(gateway: Gateway) -> None:
    told: dict[tuple[str, int], tuple[str, str]] = {}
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
        if second % _SUMMARY_EVERY_S == 5:
            links = Counter(pack.status().link for pack in packs.values())
            summary = ", ".join(f"{number} {link}" for link, number in links.items()) or "none"
            log.info("Packs: %s. Unconfirmed messages: %d.", summary, gateway.waiting)
