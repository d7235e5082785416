"""From a method's name or a list of nodes in the settings to a subject's graph."""

import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

from bus.errors import InputError
from bus.options import Options, did_you_mean
from bus.records import Batch
from nodes import catalog
from nodes.align import Aligner
from nodes.core import Core, WindowCore
from nodes.frame import Frame
from nodes.stream import Graph

DEFAULT_METHOD = "ops-ar"
_PRESETS = files("configs") / "graphs"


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

    steps: tuple[tuple[str, type[Core[Any]], Options], ...]

    @classmethod
    def of_method(cls, method: str = DEFAULT_METHOD) -> "GraphPlan":
        return cls.of_nodes(preset_nodes(method))

    @classmethod
    def of_nodes(cls, nodes: Sequence[Mapping[str, Any]]) -> "GraphPlan":
        """Each node is a table with its `type` and its parameters."""
        steps: list[tuple[str, type[Core[Any]], Options]] = []
        for number, node in enumerate(nodes, 1):
            values = dict(node)
            name = values.pop("type", None)
            if not isinstance(name, str):
                raise InputError(f'Graph node {number} has no type. Add one: type = "bandpass".')
            core, where = catalog.core_named(name), f"Graph node {number} ({name})"
            if issubclass(core, WindowCore) and all(step[0] != "window" for step in steps):
                raise InputError(f"{where} works on windows. Put a 'window' node before it.")
            steps.append((name, core, core.Settings.checked(values, where)))
        return cls(tuple(steps))

    def described(self) -> list[dict[str, Any]]:
        """Every node with all its parameters, as `of_nodes` takes them."""
        return [{"type": name, **values.model_dump(mode="json")} for name, _, values in self.steps]

    def cores(self) -> list[Core[Any]]:
        return [core(values) for _, core, values in self.steps]

    def build(self, aligner: Aligner, contain: bool = False) -> Graph:
        return Graph(aligner, self.cores(), contain)

    def run(self, subject: str, batches: Iterable[Batch]) -> Iterator[Frame]:
        """A whole recording through a new graph."""
        graph = self.build(Aligner(subject))
        for batch in batches:
            yield from graph.push(batch)
