"""`breathline pack`."""

import enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from breathline.cli.flags import run_flags as flags
from bus.plumbing.errors import InputError

if TYPE_CHECKING:
    from pipeline.recorder.clients.roster import RosterClient

_SCAN_S = 4.0
_USAGE = {
    "add": "pack add SUBJECT --profile P [--address A]",
    "remove": "pack remove SUBJECT [--address A]",
    "move": "pack move FROM TO",
    "set": "pack set SUBJECT --age YEARS",
    "fetch": "pack fetch SUBJECT",
    "skip": "pack skip SUBJECT",
    "list": "pack list",
}
Action = enum.StrEnum("Action", list(_USAGE))  # type: ignore[misc]


def command(
    action: Annotated[Action, typer.Argument(metavar="add|remove|move|set|fetch|skip|list")],
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[CONFIG] [SUBJECT] [TO]", help="Who; for move, from and to."),
    ] = None,
    profile: Annotated[
        str | None, typer.Option(metavar="P", help="add: the kind of device, or simulated.")
    ] = None,
    address: Annotated[
        str | None,
        typer.Option(metavar="A", help="As list shows it. remove: take only this device off."),
    ] = None,
    replace: Annotated[
        str | None,
        typer.Option(metavar="A", help="add: in place of this. Default: a silent one of its kind."),
    ] = None,
    also: Annotated[bool, typer.Option("--also", help="add: beside one of its kind.")] = False,
    max_heart_rate: Annotated[
        float | None, typer.Option(metavar="BPM", help="The trainee's maximum heart rate.")
    ] = None,
    age: Annotated[
        float | None, typer.Option(metavar="YEARS", help="Gives a maximum of 208 - 0.7 x age.")
    ] = None,
    mounting: Annotated[
        str | None,
        typer.Option(metavar="HOW", help="limb, learn, or the axis that points up, such as +y."),
    ] = None,
    gateway: Annotated[
        str | None, typer.Option(metavar="NAME", help="add: default, the one that hears it best.")
    ] = None,
    stored: Annotated[
        bool, typer.Option("--stored", help="add: fill its gaps from its own memory.")
    ] = False,
    skip_fetch: Annotated[
        bool,
        typer.Option("--skip-fetch", help="Do not first read the memory of a device that goes."),
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="list: as JSON.")] = False,
    config: flags.RecorderConfig = None,
    broker: flags.RecorderBroker = None,
    site: flags.Site = None,
) -> None:
    """Change who wears what in a running recording.

    add signs someone in, or gives them another device. remove signs them out. move hands their
    pack to the next trainee. set gives a maximum heart rate or a mounting. fetch fills their gaps
    from what their devices stored, and skip ends a fetch. list also shows free devices nearby.
    """
    import asyncio
    import contextlib

    from breathline.cli.output.waiting_lines import WaitingLines
    from bus.messages.roster import RosterChange
    from bus.mqtt.loop import new_loop
    from bus.plumbing.options import did_you_mean
    from pipeline.recorder.clients.registry import find_site
    from pipeline.recorder.clients.roster import RosterClient
    from pipeline.settings.file import load_settings

    names, wanted = list(names or ()), {"list": 0, "move": 2}.get(action, 1)
    if config is None and len(names) > wanted:
        files = [name for name in names if name.lower().endswith(".toml")]
        config = Path(names.pop(names.index(files[0]))) if files else None
    if len(names) != wanted:
        raise InputError(f"Use: breathline {_USAGE[action]}. Put a name with spaces in quotes.")
    fields = {"profile": profile, "address": address, "replaces": replace, "gateway": gateway}
    details = {"max_heart_rate_bpm": max_heart_rate, "age": age, "mounting": mounting}
    change = None
    if action != "list":
        people = dict(zip(("subject", "to"), names, strict=False))
        given = {"action": action.value, **people, **fields, **details}
        given |= {"stored": stored or None, "skip_fetch": skip_fetch or None}
        change = RosterChange.checked(given, f"pack {action}")
    client = RosterClient(*find_site(load_settings(config) if config else None, broker, site))
    waiting = WaitingLines(names[0] if names else "")

    async def ask() -> str:
        async with client.connected():
            if change is None:
                return await _list(client, as_json)
            view = await client.view(scan=change.action == "add" and profile != "simulated")
            if profile is not None and profile not in view["profiles"]:
                remedy = did_you_mean(profile, view["profiles"])
                raise InputError(f"'{profile}' is not a profile ({remedy}).")
            if change.action == "add" and address and not (replace or also):
                old = _silent_twin(view, change.subject, profile, address)
                return await client.change(
                    change.model_copy(update={"replaces": old}), waiting.show
                )
            return await client.change(change, waiting.show)

    try:
        with asyncio.Runner(loop_factory=new_loop) as runner, contextlib.closing(waiting):
            said = runner.run(ask())
    except KeyboardInterrupt:
        if waiting.has_waited:
            rest = "" if action == "fetch" else ", and the change is made after it"
            ending = f"Keep the devices on, or end it with {waiting.how_to_skip}."
            typer.echo(f"The fetch goes on{rest}. {ending}", err=True)
        raise
    print(said)


def _silent_twin(
    view: dict[str, Any], subject: str, profile: str | None, address: str
) -> str | None:
    """A working device is never displaced unasked: the subject's name may be a slip."""
    worn = [
        d for wearer in view["wearers"] if wearer["subject"] == subject for d in wearer["devices"]
    ]
    twins = [device for device in worn if device["profile"] == profile]
    if not twins or address.casefold() in (device["address"].casefold() for device in worn):
        return None
    if len(silent := [device for device in twins if device["link"] != "up"]) != 1:
        raise InputError(
            f"{subject} already wears a {profile}. Add --replace {twins[0]['address']} to swap "
            "it, or --also to wear both."
        )
    return str(silent[0]["address"])


async def _list(client: "RosterClient", as_json: bool) -> str:
    import asyncio
    import json

    from breathline.cli.output.roster_lines import roster_text

    view = await client.view(scan=True)
    if view["gateways"] and not view["problems"]:
        await asyncio.sleep(_SCAN_S)
        view = await client.view()
    return json.dumps(view) if as_json else roster_text(view)
