"""`breathline run`."""

from breathline.cli.flags import run_flags as flags
from breathline.cli.interrupt import Interrupt


def command(
    config: flags.Config,
    out: flags.Out = None,
    resume: flags.Resume = False,
    duration: flags.Duration = None,
    speed: flags.Speed = "1",
    broker: flags.Broker = None,
    port: flags.Port = None,
    host: flags.Host = None,
    no_console: flags.NoConsole = False,
) -> None:
    """Broker, gateway, recorder and console on one machine.

    On an interrupted archive it carries on. It may start with no packs: see `pack`.
    """
    rate, duration_s = flags.parse_speed(speed), flags.check_duration(duration)
    interrupt = Interrupt()
    from breathline.cli.session import Session, run_whole, with_flags
    from gateway.clocks.pace import Pace
    from pipeline.settings.file import load_settings

    settings = with_flags(load_settings(config), broker, host=host, port=port)
    run_whole(
        Session(settings, out, duration_s, Pace(rate), not no_console, resume=resume), interrupt
    )
