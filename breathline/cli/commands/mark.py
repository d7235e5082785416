"""`breathline mark`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from breathline.cli.flags import run_flags as flags
from bus.plumbing.errors import InputError


def command(
    words: Annotated[
        list[str],
        typer.Argument(
            metavar="[CONFIG] LABEL...", help="A settings file if needed, and the label."
        ),
    ],
    subject: Annotated[
        str | None, typer.Option(metavar="NAME", help="Whom it concerns. Default: everyone.")
    ] = None,
    start: Annotated[bool, typer.Option("--start", help="Begin a span.")] = False,
    end: Annotated[bool, typer.Option("--end", help="End the span with this label.")] = False,
    duration: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="A span of this length.")
    ] = None,
    ago: Annotated[float, typer.Option(metavar="SECONDS", help="It happened this long ago.")] = 0,
    config: flags.RecorderConfig = None,
    broker: flags.RecorderBroker = None,
    site: flags.Site = None,
) -> None:
    """Mark an instant or a span in a running recording.

    With one recorder running on this machine, the label is all it needs.
    """
    asked_s = time.monotonic()
    import asyncio

    from bus.messages.markers import Marker
    from bus.mqtt.loop import new_loop
    from pipeline.recorder.clients.marks import send_marker
    from pipeline.recorder.clients.registry import find_site
    from pipeline.settings.file import load_settings

    if start + end + (duration is not None) > 1:
        raise InputError("Give only one of --start, --end and --duration.")
    if config is None and words[0].lower().endswith(".toml"):
        config, words = Path(words[0]), words[1:]
    if not (text := " ".join(words).strip()):
        raise InputError('The marker needs a label, as in: breathline mark "sprint".')
    place = find_site(load_settings(config) if config else None, broker, site)
    fields = {"text": text, "subject": subject, "duration_s": duration}
    fields["state"] = "start" if start else "end" if end else ""
    marker = Marker.checked({**fields, "ago_s": ago}, "The marker")
    marker = marker.model_copy(update={"ago_s": ago + time.monotonic() - asked_s})
    with asyncio.Runner(loop_factory=new_loop) as runner:
        marked, unknown, unopened, unsaved = runner.run(send_marker(*place, marker))
    if unknown:
        raise InputError(
            f"The recorder has seen no subject '{unknown[0]}'. The marker is kept under that name; "
            "if it is misspelt, mark again with --ago."
        )
    print(f"Marked '{text}' for {subject or f'everyone ({len(marked)})'}.")
    if unsaved:
        print(
            "The recorder's disk takes nothing, so it waits in memory. Keep the recorder running."
        )
    if unopened:
        whom = "" if len(unopened) >= len(marked) else f" for {', '.join(unopened)}"
        print(f"No span '{text}' was open{whom}, so this end is stored as an instant.")
