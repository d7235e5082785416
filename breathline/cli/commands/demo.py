"""`breathline demo`."""

from typing import Annotated

import typer

from breathline.cli.flags import run_flags as flags
from breathline.cli.interrupt import Interrupt
from bus.plumbing.limits import MAX_SUBJECTS

_HEAD_START_S = 30.0  # one window, so that rates appear at once


def command(
    packs: Annotated[
        int, typer.Option(metavar="N", min=1, max=MAX_SUBJECTS, help="How many trainees.")
    ] = 8,
    out: flags.Out = None,
    duration: flags.Duration = None,
    speed: flags.Speed = "1",
    broker: flags.Broker = None,
    method: flags.Method = None,
    port: flags.Port = None,
    host: flags.Host = None,
    no_console: flags.NoConsole = False,
) -> None:
    """Simulated packs through the whole system, with no set-up."""
    rate, duration_s = flags.parse_speed(speed), flags.check_duration(duration)
    interrupt = Interrupt()
    from dataclasses import replace

    from breathline.cli.session import Session, run_whole, with_flags
    from gateway.clocks.pace import Pace
    from gateway.simulator import SimulatedSettings
    from pipeline.settings.file import DeviceSettings, PackSettings, parse_settings, preset_text

    settings = parse_settings(preset_text("demo"))
    digits = max(2, len(str(packs)))
    devices: list[DeviceSettings] = [
        SimulatedSettings(profile="simulated", seed=n) for n in range(1, packs + 1)
    ]
    # The preset's last trainee runs out of range, unless the demo would end before they are back.
    away = settings.packs[-1].devices[0]
    assert isinstance(away, SimulatedSettings)
    back_s = max(incident.at_s + incident.duration_s for incident in away.incidents)
    if packs > 1 and (duration_s is None or duration_s >= back_s + 1):
        devices[-1] = away.model_copy(update={"seed": packs})
    trainees = tuple(PackSettings(f"S{n:0{digits}d}", (d,)) for n, d in enumerate(devices, 1))
    settings = with_flags(replace(settings, packs=trainees), broker, method, host, port)
    pace = Pace(rate, _HEAD_START_S)
    run_whole(Session(settings, out, duration_s, pace, not no_console, rehearsal=True), interrupt)
