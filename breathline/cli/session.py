"""Puts the parts together for `demo`, `run`, `gateway`, `record` and `replay`."""

import asyncio
import gc
import tempfile
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from breathline.cli.closing import close_archive
from breathline.cli.event_loop import as_viewer, run_loop, viewer_contained
from breathline.cli.interrupt import Interrupt
from breathline.cli.last_fetch import LastFetch
from breathline.console.ending import Ending
from bus.mqtt.address import Address, read_secret
from bus.mqtt.broker import broker_for
from bus.mqtt.client import BrokerRefusal, probe
from bus.plumbing.errors import BreathlineError, InputError
from bus.plumbing.tasks import background
from gateway.clocks.pace import Pace
from gateway.packs.pack import PackPlan
from gateway.packs.roster_store import Destination
from gateway.packs.schedule import Schedule
from gateway.service import Gateway, message_interval_s
from gateway.worn.hardware import Hardware
from pipeline.batch.backlog import BacklogArchives
from pipeline.recorder.awake import keep_awake
from pipeline.recorder.clients.registry import LocalRecorder, announced
from pipeline.replay.clocks import leads_s
from pipeline.settings.file import TOKEN_VARIABLE, GraphSettings, Settings
from pipeline.settings.outboxes import claim_outbox
from pipeline.settings.packs import Outfit, has_hardware, plan_pack, plan_replay
from storage.recording import Recording

if TYPE_CHECKING:
    from breathline.console import Console
    from pipeline.graph import GraphPlan
    from pipeline.recorder.service import Recorder


_OWN_RECORDER_PATIENCE_S = 20.0


@dataclass
class Session:
    settings: Settings
    out: Path | None = None
    duration_s: float | None = None
    pace: Pace = field(default_factory=Pace)
    console: bool = True
    rehearsal: bool = False  # a demo or replay: nothing in it is irreplaceable
    replayed: Sequence[Recording] = ()
    stay: bool = False
    share: str = "1/1"
    resume: bool = False


def with_flags(
    settings: Settings,
    broker: str | None = None,
    method: str | None = None,
    host: str | None = None,
    port: int | None = None,
) -> Settings:
    """The settings, overridden by those flags that were given."""
    if broker is not None:
        settings = replace(settings, broker=settings.broker.with_url(broker))
    if method is not None:
        settings = replace(settings, graph=GraphSettings(method=method).mounted(settings.packs))
    given = {name: value for name, value in (("host", host), ("port", port)) if value is not None}
    return replace(settings, console=settings.console.model_copy(update=given))


def say(text: str) -> None:
    with suppress(OSError):
        print(text + "\n", end="", flush=True)  # in one write, so that no log line cuts in


def run_whole(session: Session, interrupt: Interrupt) -> None:
    """Broker, gateway, recorder and console in one process."""
    run_loop(lambda stop: _record(session, stop, interrupt, with_gateway=True), interrupt)


def run_recorder(session: Session, interrupt: Interrupt) -> None:
    run_loop(lambda stop: _record(session, stop, interrupt, with_gateway=False), interrupt)


def run_gateway(session: Session, interrupt: Interrupt) -> None:
    run_loop(lambda stop: _send(session, stop, interrupt), interrupt)


async def _on(stop: asyncio.Event, action: Callable[[], None]) -> None:
    await stop.wait()
    action()


@dataclass(frozen=True)
class _Packs:
    plans: list[PackPlan]
    outfit: Outfit | None = None  # a replay's roster is fixed


async def _plan_packs(session: Session, stack: AsyncExitStack) -> _Packs:
    if session.replayed:
        leads = leads_s(session.replayed)
        return _Packs([plan_replay(each, leads[each.subject]) for each in session.replayed])
    settings, played_only = session.settings, ""
    hardware = Hardware(settings.gateway.adapters, settings.gateway.keep_raw)
    plans = [plan_pack(pack, hardware) for pack in settings.packs]
    if session.rehearsal:
        played_only = "A demo has only simulated packs. Use `breathline run` for real ones."
    elif session.pace.speed != 1:
        played_only = "--speed is for simulated and recorded packs. Leave it out."
    if played_only and has_hardware(settings.packs):
        raise InputError(played_only)
    await stack.enter_async_context(hardware)
    return _Packs(plans, Outfit(settings.packs, hardware, played_only))


def _open_gateway(
    session: Session, packs: _Packs, address: Address, stack: AsyncExitStack, root: Path | None
) -> Gateway:
    """`root` is the archive, if its recorder is in this process."""
    settings, keeper, archive = session.settings, None, None
    if root:
        from pipeline.recorder.archive_choice import is_begun

        archive = Destination(str(root.resolve()), new=not is_begun(root))
    if session.rehearsal:
        outbox = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="breathline-")))
    else:
        outbox = claim_outbox(settings)
        beside = root.absolute().parent if root else settings.recorder.folder
        keeper = BacklogArchives(settings, [beside, outbox])
        stack.callback(_tell_of_backlogs, keeper)
    interval_s = settings.gateway.message_interval_s or message_interval_s(len(packs.plans))
    gateway = Gateway(
        settings.site,
        address,
        outbox,
        packs.plans,
        Schedule(session.pace, session.duration_s, interval_s, root is not None, session.resume),
        settings.gateway.name,
        outfitter=packs.outfit,
        keeper=keeper,
        archive=archive,
    )
    return stack.enter_context(closing(gateway))


def _tell_of_backlogs(keeper: BacklogArchives) -> None:
    for place in keeper.places:
        say(f"An earlier day's unsent samples: {place}")


async def _send(session: Session, stop: asyncio.Event, interrupt: Interrupt) -> None:
    from breathline.cli.output.gateway_lines import show_gateway

    async with AsyncExitStack() as stack:
        address = session.settings.broker.address()
        gateway = _open_gateway(session, await _plan_packs(session, stack), address, stack, None)
        stack.enter_context(keep_awake())
        say(f"Gateway {gateway.name} sends to {address.url}. Ctrl-C stops it.")
        gc.freeze()  # the libraries' objects need not be searched for cycles again and again
        last_fetch = LastFetch(interrupt, Ending(stop), say)
        lines = as_viewer(partial(show_gateway, gateway))
        async with background(_on(stop, gateway.stop), last_fetch.watch(gateway), lines):
            await gateway.run()
        say(_left_over(gateway) or "Everything was sent and confirmed.")


def _left_over(gateway: Gateway) -> str:
    if not gateway.waiting:
        return ""
    return (
        f"{gateway.waiting} messages are not confirmed yet. They stay in "
        f"{gateway.sender.outbox.folder} and are sent when these settings next run."
    )


async def _record(
    session: Session, stop: asyncio.Event, interrupt: Interrupt, with_gateway: bool
) -> None:
    from breathline.cli.output.subject_table import SubjectTable
    from nodes.kernels import compiler
    from pipeline.recorder.archive_choice import choose_archive
    from pipeline.recorder.intake.share import Share
    from pipeline.recorder.service import Recorder

    settings, share = session.settings, Share.parse(session.share)
    folder, carry_on = settings.recorder.folder, not session.rehearsal
    root = choose_archive(session.out, folder, settings.site, share, carry_on, session.resume)
    if share.of > 1 and settings.broker.embedded:
        raise InputError("--share needs a broker of its own. Run Mosquitto and set [broker] url.")
    plan = settings.graph.plan()
    recorder = Recorder(root, settings.site, plan, settings.recorder, share)
    table = SubjectTable(_lengths_s(session))
    recorder.watchers.append(table)
    recorder.people = settings.people
    async with AsyncExitStack() as stack:
        # Whatever can be refused comes before the archive is begun, so that none is left behind.
        packs = await _plan_packs(session, stack) if with_gateway else None
        recorder.check_free()
        console = None
        if session.console:
            console = await stack.enter_async_context(_console(session, recorder, plan, stop))
        address = await stack.enter_async_context(broker_for(settings.broker, with_gateway))
        if not settings.broker.embedded:
            await _check_broker(address, must_answer=session.rehearsal)
        gateway = _open_gateway(session, packs, address, stack, root) if packs else None
        recorder.own_gateway = gateway is not None
        if gateway and session.rehearsal:
            recorder.only_gateway = gateway.name
        if not session.rehearsal:
            stack.enter_context(keep_awake())
        stack.callback(recorder.release)
        await recorder.open(settings.described(plan))
        path = str(settings.path) if settings.path else None
        stack.enter_context(announced(LocalRecorder(settings.site, address.url, path)))
        say(f"Recording to {root} through {address.url}. Ctrl-C finishes the archive.")
        if console:
            say(f"Console: {console.url}")
        if with_gateway and not (settings.packs or session.replayed):
            say(
                "The settings list no pack. Add trainees in the console, or with `breathline pack`."
            )
        compiler.prepare()
        gc.freeze()  # the libraries' objects need not be searched for cycles again and again
        failure = None
        last_fetch = LastFetch(interrupt, console.ending if console else Ending(stop), say)
        async with (
            background(as_viewer(partial(table.show, recorder))),
            asyncio.TaskGroup() as group,
        ):
            group.create_task(recorder.run(address))
            try:
                await _feed(session, recorder, gateway, stop, last_fetch)
            except BreathlineError as error:
                failure = error
            stop.set()
            recorder.stop()
        with viewer_contained():
            table.print()
        outcome = await close_archive(recorder, console, str(failure or ""))
        carry = "" if outcome.complete or session.rehearsal else " Give it as --out to carry on."
        say(f"Archive: {root}" + (f"\nPacks had not ended.{carry}" if carry else ""))
        if outcome.report:
            say(f"Report: {outcome.report}")
        if gateway and (left := _left_over(gateway)) and not session.rehearsal:
            say(left)
        if failure:
            raise failure


async def _check_broker(address: Address, must_answer: bool) -> None:
    """A refusal is final. An absent broker is waited for, unless this is only a rehearsal."""
    try:
        await probe(address, 5.0 if must_answer else 1.0)
    except BreathlineError as error:
        if must_answer or isinstance(error, BrokerRefusal):
            raise


async def _feed(
    session: Session,
    recorder: "Recorder",
    gateway: Gateway | None,
    stop: asyncio.Event,
    last_fetch: LastFetch,
) -> None:
    """Returns when the recording should end."""
    if gateway is None:
        while not stop.is_set() and not recorder.has_reached(session.duration_s, session.resume):
            await asyncio.sleep(0.1)
        await last_fetch.ask_gateways(recorder)
        return
    ends = _on(stop, recorder.wind_down), _on(stop, gateway.stop)
    async with background(*ends, last_fetch.watch(gateway)):
        await recorder.listening(stop)
        await gateway.run(_OWN_RECORDER_PATIENCE_S)
    if session.stay and not stop.is_set():
        say("The replay has ended. The console stays open until Ctrl-C.")
        await stop.wait()


def _console(
    session: Session, recorder: "Recorder", plan: "GraphPlan", stop: asyncio.Event
) -> "Console":
    from breathline.console import Console
    from pipeline.replay.controls import ReplayControls

    options = session.settings.console
    controls = ReplayControls(session.pace, session.replayed, plan) if session.replayed else None
    token = read_secret(TOKEN_VARIABLE, options.token_file)
    return Console(recorder, options.host, options.port, token, controls, stop)


def _lengths_s(session: Session) -> dict[str, float]:
    if session.replayed:
        return {recording.subject: recording.duration_s for recording in session.replayed}
    length_s = session.duration_s
    return {pack.subject: length_s for pack in session.settings.packs} if length_s else {}
