"""`breathline doctor`."""

from pathlib import Path
from typing import Annotated

import typer

from bus.plumbing.errors import BreathlineError, InputError

CAPTURE_S = 60.0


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
    capture: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Write the devices' raw packets there, with arrival times, versions and errors, "
            "and no names or addresses. `breathline decode --capture FILE` plays it.",
        ),
    ] = None,
    duration: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            min=1,
            max=3600,
            help="How long to hold the links. Default: 4, or 60 with --capture.",
        ),
    ] = None,
) -> None:
    """Check adapters, packs, broker and disk before the day starts, and say what to do.

    It connects to all packs at once, which also shows whether the adapters can hold them. It
    makes no archive, and exits with 1 if it finds a problem.
    """
    import asyncio
    import contextlib
    import logging

    from gateway.worn.capture import Capture
    from pipeline.settings.checkup import HOLD_S, check_up, worn_devices
    from pipeline.settings.file import Settings, load_settings

    settings = load_settings(config) if config else Settings()
    settings.graph.plan()
    if not logging.getLogger("breathline").isEnabledFor(logging.DEBUG):
        logging.getLogger("breathline.devices").setLevel(logging.ERROR)  # the findings say it all

    hold_s = duration or (CAPTURE_S if capture else HOLD_S)
    devices = [device for _, device in worn_devices(settings)]
    if capture and not devices:
        raise InputError("--capture needs settings with a real device. Run `breathline init`.")
    if capture and (capture.exists() or not capture.parent.is_dir()):
        raise InputError(f"Cannot write {capture}. Give a new file's name in a folder that exists.")

    async def report(captured: Capture | None) -> list[str]:
        levels: list[str] = []
        async for finding in check_up(settings, out, wait, captured, hold_s):
            print(f"{finding.level:9}{finding.about:8} {finding.text}", flush=True)
            levels.append(finding.level)
        return levels

    with contextlib.ExitStack() as stack:
        captured = None
        if capture:
            captured = Capture(stack.enter_context(capture.open("x", encoding="utf-8")), devices)
            print(f"Capturing for {hold_s:g} s once the devices have connected.", flush=True)
        # aiomqtt needs this loop on Windows.
        runner = stack.enter_context(asyncio.Runner(loop_factory=asyncio.SelectorEventLoop))
        levels = runner.run(report(captured))
    if captured:
        print(
            f"Wrote {captured.packets} packets to {capture}. It names nobody, but holds the "
            "wearers' vital signs: ask them before you share it."
        )
    if problems := levels.count("problem"):
        count = "1 problem" if problems == 1 else f"{problems} problems"
        raise BreathlineError(f"Found {count}. Do as the lines above say, then check again.")
    print("Ready, with warnings." if "warning" in levels else "Ready.")
