"""`breathline doctor`."""

from pathlib import Path
from typing import Annotated

import typer

from bus.errors import BreathlineError


def command(
    config: Annotated[
        Path | None,
        typer.Argument(metavar="[CONFIG]", help="The settings file. Without it, no pack is tried."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="ARCHIVE", help="Where the archive will go. Default: archives/."),
    ] = None,
    wait: Annotated[
        float,
        typer.Option(metavar="SECONDS", min=1, max=3600, help="How long packs get to connect."),
    ] = 30.0,
) -> None:
    """Check adapters, packs, broker and disk before the day starts, and say what to do.

    It connects to all packs at once, which also shows whether the adapters can hold them. It
    records nothing, and exits with 1 if it finds a problem.
    """
    import asyncio
    import logging

    from pipeline.settings.checkup import check_up
    from pipeline.settings.file import Settings, load_settings

    settings = load_settings(config) if config else Settings()
    settings.graph.plan()
    if not logging.getLogger("breathline").isEnabledFor(logging.DEBUG):
        logging.getLogger("breathline.devices").setLevel(logging.ERROR)  # the findings say it all

    async def report() -> list[str]:
        levels: list[str] = []
        async for finding in check_up(settings, out, wait):
            print(f"{finding.level:9}{finding.about:8} {finding.text}", flush=True)
            levels.append(finding.level)
        return levels

    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:  # aiomqtt needs this one
        levels = runner.run(report())
    if problems := levels.count("problem"):
        count = "1 problem" if problems == 1 else f"{problems} problems"
        raise BreathlineError(f"Found {count}. Do as the lines above say, then check again.")
    print("Ready, with warnings." if "warning" in levels else "Ready.")
