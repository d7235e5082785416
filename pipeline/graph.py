"""From a method's name or a list of nodes in the settings to a subject's graph."""

import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import numpy as np

from bus.messages.records import NS, Batch, Block, Channel
from bus.plumbing.errors import InputError
from bus.plumbing.options import Options, did_you_mean
from nodes import catalog
from nodes.alerts.raising import Alerts
from nodes.attendance import AttendedGraph
from nodes.breathing.ops_ar import OpsAr, check_length
from nodes.core import Core, WindowCore
from nodes.frame import TICK_S, Frame
from nodes.graph import Graph, Link, in_turn
from nodes.kernels import compiler
from nodes.movement.mounting import MountingSettings
from nodes.signals.align import Aligner
from nodes.signals.windows import SlidingWindow, WindowSettings

DEFAULT_METHOD = "ops-ar"
_PRESETS = files("configs") / "graphs"
_NEED_LONG_WINDOWS = ("ops_ar", "ops_paper", "burg", "aic", "ar_peak", "pca")
_TRIAL = Channel("ppg", "ppg", 25.0)

_Step = tuple[str, type[Core[Any]], Options]


def methods() -> list[str]:
    """The graph presets, which `--method` chooses from."""
    return sorted(p.name.removesuffix(".toml") for p in _PRESETS.iterdir() if ".toml" in p.name)


def preset_nodes(method: str) -> list[dict[str, Any]]:
    if method not in methods():
        raise InputError(f"There is no method '{method}' ({did_you_mean(method, methods())}).")
    text = (_PRESETS / f"{method}.toml").read_text(encoding="utf-8")
    return list(tomllib.loads(text)["graph"]["node"])


@dataclass(frozen=True)
class GraphPlan:
    """A checked list of nodes, from which any number of subjects' graphs can be built."""

    steps: tuple[_Step, ...]

    @classmethod
    def of_method(cls, method: str = DEFAULT_METHOD) -> "GraphPlan":
        return cls.of_nodes(preset_nodes(method))

    @classmethod
    def of_nodes(
        cls,
        nodes: Sequence[Mapping[str, Any]],
        mountings: Mapping[str, str] | None = None,
        stored: bool = False,
    ) -> "GraphPlan":
        """Each node is a table with its `type` and its parameters; `mountings` are by subject.

        A graph `stored` in an archive is taken even if its windows are too short for a node, since
        the archive must open.
        """
        steps: list[_Step] = []
        window: WindowSettings | None = None
        for number, node in enumerate(nodes, 1):
            values = dict(node)
            name = values.pop("type", None)
            if not isinstance(name, str):
                raise InputError(f'Graph node {number} has no type. Add one: type = "bandpass".')
            core, where = catalog.core_named(name), f"Graph node {number} ({name})"
            if issubclass(core, WindowCore) and window is None:
                raise InputError(f"{where} works on windows. Put a 'window' node before it.")
            settings = core.Settings.checked(values, where)
            if isinstance(settings, WindowSettings) and name == "window":
                window = settings
            elif name in _NEED_LONG_WINDOWS and window and not stored:
                _try_window(window, core(settings), where)
            steps.append((name, core, settings))
        return cls(_with_one_mounting(steps, mountings or {}))

    def described(self) -> list[dict[str, Any]]:
        """Every node with all its parameters, as `of_nodes` takes them."""
        return [{"type": name, **values.model_dump(mode="json")} for name, _, values in self.steps]

    def cores(self) -> list[Core[Any]]:
        cores = [core(values) for _, core, values in self.steps]
        for place, core in enumerate(cores):
            if isinstance(core, Alerts):
                core.comes_after(cores[:place])
        return cores

    def build(self, aligner: Aligner, contain: bool = False, link: Link = in_turn) -> Graph:
        return AttendedGraph(aligner, self.cores(), contain, link)

    def run(self, subject: str, batches: Iterable[Batch]) -> Iterator[Frame]:
        """A whole recording through a new graph."""
        graph = self.build(Aligner(subject))
        for batch in batches:
            yield from graph.push(batch)


def _try_window(window: WindowSettings, core: Core[Any], where: str) -> None:
    """Pass one window of a plain pulse through a node, which knows what length it needs.

    In a recording, its refusal would only show as `error` in every row.
    """
    length_s = window.window_s + TICK_S
    time_s = np.arange(round(length_s * _TRIAL.rate_hz)) / _TRIAL.rate_hz
    pulse = Block.even(_TRIAL, 0, np.sin(7 * time_s) + 0.1 * np.sin(1.5 * time_s))
    graph = Graph(Aligner("trial"), [SlidingWindow(window), core])
    try:
        if isinstance(core, OpsAr):  # which would take a while uncompiled
            check_length(window.window_s)
        else:
            with compiler.interpreted():  # no recording's start may wait for the compiler
                list(graph.push(Batch(round(length_s * NS), (pulse,))))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _with_one_mounting(steps: list[_Step], mountings: Mapping[str, str]) -> tuple[_Step, ...]:
    """A mounting that one node is given holds for the others, unless they have their own."""
    shared: dict[str, Any] = {}
    for _, _, settings in steps:
        if isinstance(settings, MountingSettings):
            shared |= settings.model_dump(
                include={*MountingSettings.model_fields}, exclude_unset=True
            )
    mounted = []
    for name, core, settings in steps:
        if isinstance(settings, MountingSettings):
            values = shared | settings.model_dump(exclude_unset=True)
            values["mounting_of"] = {**values.get("mounting_of", {}), **mountings}
            settings = settings.checked(values, f"The node '{name}'")
        mounted.append((name, core, settings))
    return tuple(mounted)
