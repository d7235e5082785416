"""`breathline replay`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from breathline.cli.flags import run_flags as flags
from breathline.cli.flags.file_flags import comma_list, with_file_flags
from breathline.cli.interrupt import Interrupt

if TYPE_CHECKING:
    from storage.formats import ReadOptions


@with_file_flags
def command(
    sources: Annotated[
        list[Path], typer.Argument(metavar="SOURCE...", help="An archive, or recordings.")
    ],
    options: "ReadOptions",
    out: flags.Out = None,
    subject: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this subject. May be repeated.")
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="From: seconds, h:mm:ss, or a date and time.")
    ] = None,
    end: Annotated[str | None, typer.Option(metavar="TIME", help="Up to: likewise.")] = None,
    duration: flags.Duration = None,
    speed: flags.Speed = "1",
    use: Annotated[
        str | None, typer.Option(metavar="KINDS", help="Only these channels, such as ppg,acc.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Settings for graph, broker and console.")
    ] = None,
    method: flags.Method = None,
    broker: flags.Broker = None,
    port: flags.Port = None,
    host: flags.Host = None,
    no_console: flags.NoConsole = False,
    stay: Annotated[bool, typer.Option("--stay", help="Keep the console open at the end.")] = False,
) -> None:
    """Play an archive, or recordings as one pack each, into a new archive.

    An archive plays on one clock, from which --start, --end and --duration count. It is analysed
    with the graph that it was recorded with, unless --method or --config says otherwise.
    """
    rate, duration_s = flags.parse_speed(speed), flags.check_duration(duration)
    interrupt = Interrupt()
    from breathline.cli.session import Session, run_whole, with_flags
    from gateway.clocks.pace import Pace
    from pipeline.batch.damage import check_whole
    from pipeline.replay.choice import Choice, open_replay, replay_settings

    choice = Choice(subject or [], start, end, duration_s)
    recordings = open_replay(sources, options, comma_list(use), choice)
    settings = with_flags(replay_settings(sources, config), broker, method, host, port)
    session = Session(
        settings, out, None, Pace(rate), not no_console, True, replayed=recordings, stay=stay
    )
    run_whole(session, interrupt)
    check_whole((text for recording in recordings for text in recording.damage()), "The replay")
