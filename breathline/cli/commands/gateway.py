"""`breathline gateway`."""

from breathline.cli.flags import run_flags as flags
from breathline.cli.interrupt import Interrupt


def command(
    config: flags.Config,
    duration: flags.Duration = None,
    speed: flags.Speed = "1",
    broker: flags.Broker = None,
) -> None:
    """Send the packs' samples to a broker, through the outbox.

    It ends once finite sources are sent and confirmed by a recorder.
    """
    rate, duration_s = flags.parse_speed(speed), flags.check_duration(duration)
    interrupt = Interrupt()
    from breathline.cli.session import Session, run_gateway, with_flags
    from gateway.clocks.pace import Pace
    from pipeline.settings.file import load_settings

    settings = with_flags(load_settings(config), broker)
    run_gateway(Session(settings, duration_s=duration_s, pace=Pace(rate)), interrupt)
