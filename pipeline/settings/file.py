"""The settings file: reading it, checking it, and saying what is wrong with it."""

import logging
import re
import tomllib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar

from pydantic import ConfigDict, Field, PrivateAttr

from bus.messages.control import Name
from bus.messages.records import MountingName
from bus.messages.roster import Age, MaxHeartRate, max_heart_rate
from bus.mqtt.address import BrokerSettings
from bus.plumbing.errors import InputError
from bus.plumbing.limits import MAX_DEVICES, MAX_SUBJECTS
from bus.plumbing.names import name_key, tidy
from bus.plumbing.options import Options, did_you_mean
from gateway.devices.table import PROFILES
from gateway.simulator import SimulatedSettings
from gateway.worn.hardware import HardwareSettings
from pipeline.people.listing import NOBODY, People, read_people
from storage.formats import ReadOptions
from storage.text import read_text

if TYPE_CHECKING:
    from pipeline.graph import GraphPlan

log = logging.getLogger("breathline.settings")

TOKEN_VARIABLE = "BREATHLINE_CONSOLE_TOKEN"
_MAX_FILE_BYTES = 4 << 20
_OptionsT = TypeVar("_OptionsT", bound=Options)


class GatewaySettings(Options):
    outbox: Path | None = Field(
        None,
        description="Folder. Default: one for this settings file in the user's state directory",
    )
    name: Name | None = Field(None, description="Default: the host's name and the outbox's id")
    adapters: tuple[str, ...] = Field((), description="Bluetooth adapters. Default: all")
    keep_raw: bool = Field(False, description="Archive every packet, not only undecodable ones")
    message_interval_s: float | None = Field(
        None,
        ge=0.05,
        le=10,
        description="Between a pack's messages. Default: 0.25, rising with more than 32 packs",
    )


class RecorderSettings(Options):
    folder: Path = Field(
        Path("archives"), description="Where archives go when `--out` is not given"
    )
    flush_s: float = Field(
        300, ge=0.5, le=3600, description="Longest time from the journal into Parquet"
    )
    low_disk_gb: float = Field(1.0, ge=0, description="Warn when less space than this is left")


class ConsoleSettings(Options):
    host: str = Field(
        "127.0.0.1", description="Address to serve on. Any but loopback needs a token"
    )
    port: int | None = Field(None, ge=0, le=65535, description="Default: 8765, or a free one")
    token_file: Path | None = Field(None, description=f"Default: `${TOKEN_VARIABLE}`")


class GraphSettings(Options):
    method: str | None = Field(None, description="A preset graph. Default: `ops-ar`")
    node: tuple[dict[str, Any], ...] = Field((), description="Your own list, instead of a preset")
    tune: dict[str, dict[str, Any]] = Field({}, description="Parameters to change, by node type")

    _mountings: dict[str, str] = PrivateAttr({})  # the packs', by subject

    def mounted(self, packs: "Sequence[PackSettings]") -> Self:
        graph = self.model_copy()
        graph._mountings = {pack.subject: pack.mounting for pack in packs if pack.mounting}
        return graph

    def plan(self, stored: bool = False) -> "GraphPlan":
        """A graph `stored` in an archive is taken even where new settings would be refused."""
        from pipeline.graph import DEFAULT_METHOD, GraphPlan, preset_nodes

        if self.node and self.method:
            raise InputError("[graph] has both a 'method' and its own nodes. Keep one of them.")
        nodes = self.node or preset_nodes(self.method or DEFAULT_METHOD)
        types = [str(node.get("type")) for node in nodes]
        for name in self.tune:
            if name not in types:
                raise InputError(
                    f"There are settings for the node '{name}', but the graph has none "
                    f"({did_you_mean(name, types)}, or add it)."
                )
        tuned = [
            {**node, **self.tune.get(name, {})} for node, name in zip(nodes, types, strict=True)
        ]
        return GraphPlan.of_nodes(tuned, self._mountings, stored)


class RecordingSettings(ReadOptions):
    profile: Literal["recording"] = Field(description="`recording`")
    path: Path = Field(description="Any file that `analyze` reads, or an archive")
    use: tuple[str, ...] = Field((), description="Kinds or names of channels to play. Default: all")


DeviceSettings = RecordingSettings | SimulatedSettings | HardwareSettings


class _PackTable(Options):
    model_config = ConfigDict(coerce_numbers_to_str=True)
    subject: Name
    device: tuple[dict[str, Any], ...] = Field(min_length=1, max_length=MAX_DEVICES)
    max_heart_rate_bpm: MaxHeartRate | None = None
    age: Age | None = None
    mounting: MountingName | None = None


class _File(Options):
    model_config = ConfigDict(coerce_numbers_to_str=True)
    site: Name = "default"
    people: Path | None = None
    broker: dict[str, Any] = Field({})
    gateway: dict[str, Any] = Field({})
    recorder: dict[str, Any] = Field({})
    console: dict[str, Any] = Field({})
    graph: dict[str, Any] = Field({})
    alert: tuple[dict[str, Any], ...] = ()
    pack: tuple[dict[str, Any], ...] = ()


@dataclass(frozen=True)
class PackSettings:
    subject: str
    devices: tuple[DeviceSettings, ...]
    max_heart_rate_bpm: float | None = None
    mounting: str | None = None

    def described(self) -> dict[str, Any]:
        table = {"subject": self.subject, "device": [_given(device) for device in self.devices]}
        bpm = self.max_heart_rate_bpm
        return table if bpm is None else {**table, "max_heart_rate_bpm": bpm}


@dataclass(frozen=True)
class Settings:
    site: str = "default"
    broker: BrokerSettings = field(default_factory=BrokerSettings)
    gateway: GatewaySettings = field(default_factory=GatewaySettings)
    recorder: RecorderSettings = field(default_factory=RecorderSettings)
    console: ConsoleSettings = field(default_factory=ConsoleSettings)
    graph: GraphSettings = field(default_factory=GraphSettings)
    packs: tuple[PackSettings, ...] = ()
    path: Path | None = None
    people: People = NOBODY

    def max_bpm(self, subject: str) -> float | None:
        """Their pack's maximum heart rate, or else the list's."""
        own = (p.max_heart_rate_bpm for p in self.packs if name_key(p.subject) == name_key(subject))
        return next(own, None) or self.people.max_bpm(subject)

    def described(self, plan: "GraphPlan") -> dict[str, Any]:
        """What an archive records. No secret is ever part of the settings, nor a pseudonym."""
        groups = {person.name: person.group for person in self.people if person.group}
        return {
            "site": self.site,
            "broker": {"url": self.broker.url},
            "graph": {"node": plan.described()},
            "pack": [pack.described() for pack in self.packs],
            **({"groups": groups} if groups else {}),
        }


def _given(options: Options) -> dict[str, Any]:
    return options.model_dump(mode="json", exclude_unset=True)


def preset_text(name: str) -> str:
    return (files("configs") / f"{name}.toml").read_text(encoding="utf-8")


def load_settings(path: str | PathLike[str]) -> Settings:
    """Paths in the file are relative to it."""
    path = Path(path)
    if not path.is_file():
        raise InputError(
            f"There is no settings file {path}. Check the path, or run `breathline init`."
        )
    if path.stat().st_size > _MAX_FILE_BYTES:
        raise InputError(f"{path} is too large for a settings file. Give a .toml file.")
    return parse_settings(read_text(path), path)


def parse_settings(text: str, path: Path | None = None) -> Settings:
    where = str(path or "The settings")
    try:
        content = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{where} is not valid TOML: {error}. {_hint(text, error)}") from None
    base = path.absolute().parent if path else Path()
    for name in ("pack", "alert"):
        if isinstance(content.get(name), dict):
            raise InputError(f"{where}: write [[{name}]] with double brackets, once for each.")
    top = _File.checked(content, where)

    def table(model: type[_OptionsT], name: str) -> _OptionsT:
        return _anchored(model.checked(getattr(top, name), f"{where}, [{name}]"), base)

    listed = _anchored(top, base).people
    people = read_people(listed) if listed else NOBODY
    graph = table(GraphSettings, "graph")
    rules = tuple(_for_people(rule, people) for rule in top.alert)
    if rules:
        alerts = {**graph.tune.get("alerts", {}), "rules": list(rules)}
        graph = graph.model_copy(update={"tune": {**graph.tune, "alerts": alerts}})
    packs = tuple(_pack(pack, n, where, base, people) for n, pack in enumerate(top.pack, 1))
    _check_packs(packs, where)
    subjects = [pack.subject for pack in packs]
    _check_rules(rules, list(dict.fromkeys([*subjects, *people.names])), where)
    _check_maxima(rules, packs, where)
    if note := people.note_on(subjects):
        log.warning("%s", note)
    return Settings(
        top.site,
        table(BrokerSettings, "broker"),
        table(GatewaySettings, "gateway"),
        table(RecorderSettings, "recorder"),
        table(ConsoleSettings, "console"),
        graph.mounted(packs),
        packs,
        path and path.absolute(),
        people,
    )


def _for_people(rule: dict[str, Any], people: People) -> dict[str, Any]:
    """With its subjects spelt as their packs' are."""
    if not isinstance(named := rule.get("subjects"), list):
        return rule
    return {**rule, "subjects": [people.spelling(s) if isinstance(s, str) else s for s in named]}


def _hint(text: str, error: Exception) -> str:
    found = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    if "\\" in line:
        return "Put a Windows path in 'single quotes', or write it with forward slashes."
    if re.search("[“”‘’„]", line):
        return 'Replace the curly quotes with plain ones: "like this".'
    if "\u00a0" in line:
        return "That line has a no-break space. Type it again."
    return 'Mend that line; text needs "quotes", and numbers a decimal point.'


def _anchored(options: _OptionsT, base: Path) -> _OptionsT:
    paths = {name: value for name, value in options if isinstance(value, Path)}
    for name, path in paths.items():
        if not str(path).isprintable():
            raise InputError(
                f"'{name}' is {str(path)!r}: its backslashes were read as escapes. Put a Windows "
                "path in 'single quotes'."
            )
    return options.model_copy(update={name: base / p.expanduser() for name, p in paths.items()})


def _pack(
    values: Mapping[str, Any], number: int, file: str, base: Path, people: People
) -> PackSettings:
    if not isinstance(values.get("device"), list):
        raise InputError(
            f"{file}, pack {number}: it has no device. Add a [[pack.device]] under it."
        )
    if isinstance(values.get("subject"), str):
        values = {**values, "subject": tidy(values["subject"])}
    pack = _PackTable.checked(values, f"{file}, pack {number}")
    devices = []
    for count, table in enumerate(pack.device, 1):
        seed = {"seed": number} if table.get("profile") == "simulated" else {}
        device = device_of({**seed, **table}, f"{file}, pack '{pack.subject}', device {count}")
        devices.append(_anchored(device, base))
    max_bpm = max_heart_rate(pack.max_heart_rate_bpm, pack.age) or people.max_bpm(pack.subject)
    return PackSettings(people.spelling(pack.subject), tuple(devices), max_bpm, pack.mounting)


def device_of(table: Mapping[str, Any], where: str) -> DeviceSettings:
    profile = table.get("profile")
    if profile == "recording":
        return RecordingSettings.checked(table, where)
    if profile == "simulated":
        return SimulatedSettings.checked(table, where)
    if isinstance(profile, str) and profile not in PROFILES:  # it decides which keys are right
        remedy = did_you_mean(profile, [*PROFILES, "simulated", "recording"])
        raise InputError(f"{where}: {profile!r} is not a profile ({remedy}).")
    return HardwareSettings.checked(table, where)


def _check_packs(packs: tuple[PackSettings, ...], where: str) -> None:
    if len(packs) > MAX_SUBJECTS:
        raise InputError(f"{where}: over {MAX_SUBJECTS} packs. Split them between gateways.")
    subjects = Counter(pack.subject.casefold() for pack in packs)
    for pack in packs:
        if subjects[pack.subject.casefold()] > 1:
            raise InputError(
                f"{where}: two packs have the subject '{pack.subject}'. Rename one, or list both "
                "devices under one pack."
            )
    worn = [d for pack in packs for d in pack.devices if isinstance(d, HardwareSettings)]
    addresses = Counter(device.address.casefold() for device in worn)
    for device in worn:
        if addresses[device.address.casefold()] > 1:
            raise InputError(f"{where}: two devices have the address {device.address}. Mend one.")


def _check_maxima(
    rules: Sequence[dict[str, Any]], packs: Sequence[PackSettings], where: str
) -> None:
    for rule in (rule for rule in rules if rule.get("percent_of_max") is True):
        named = rule.get("subjects") if isinstance(rule.get("subjects"), list) else None
        lacking = (pack.subject for pack in packs if pack.max_heart_rate_bpm is None)
        if names := ", ".join(name for name in lacking if not named or name in named):
            log.warning(
                "%s: the alert '%s' assumes a maximum heart rate for %s. Give an age or a maximum.",
                *(where, rule.get("name"), names),
            )


def _check_rules(rules: tuple[dict[str, Any], ...], subjects: list[str], where: str) -> None:
    """Only a warning: the subject may come from another gateway."""
    for rule in rules if subjects else ():
        named = rule.get("subjects")
        for name in named if isinstance(named, list) else ():
            if name not in subjects:
                remedy = did_you_mean(str(name), subjects)
                log.warning("%s: an alert is for '%s', who has no pack (%s).", where, name, remedy)
