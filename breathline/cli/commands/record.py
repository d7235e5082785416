"""`breathline record`."""

from typing import Annotated

import typer

from breathline.cli.flags import run_flags as flags
from breathline.cli.interrupt import Interrupt


def command(
    config: flags.Config,
    out: flags.Out = None,
    resume: flags.Resume = False,
    duration: flags.Duration = None,
    share: Annotated[
        str, typer.Option(metavar="K/N", help="Be recorder K of N that share one --out.")
    ] = "1/1",
    broker: flags.Broker = None,
    port: flags.Port = None,
    host: flags.Host = None,
    no_console: flags.NoConsole = False,
) -> None:
    """Record and analyse what gateways send, until Ctrl-C or SIGTERM.

    On an interrupted archive it carries on.
    """
    duration_s = flags.check_duration(duration)
    interrupt = Interrupt()
    from breathline.cli.session import Session, run_recorder, with_flags
    from pipeline.settings.file import load_settings

    settings = with_flags(load_settings(config), broker, host=host, port=port)
    session = Session(settings, out, duration_s, console=not no_console, share=share, resume=resume)
    run_recorder(session, interrupt)
