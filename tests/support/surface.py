"""All that a program may rely on, as JSON. Run it to list a release for tests/fixtures/releases."""

import dataclasses
import inspect
import json
import sys
from types import SimpleNamespace

from typer.main import get_command

import breathline
from breathline.cli.app import build_app
from breathline.console.api import Api
from breathline.console.server import Console
from nodes import catalog

# Classes that have no public name, but that a public class of their module hands out.
HANDED_OUT = {"Frame": ("Beats", "Readings"), "Source": ("Frames",), "Batch": ("Event",)}
_OURS = ("breathline", "bus", "gateway", "nodes", "pipeline", "storage")


def _parameters(function):
    """As they are written: `name`, `name=` if it may be left out, `*rest`, `**more`, `/`, `*`."""
    bare = [
        each.replace(annotation=each.empty, default=each.empty if each.default is each.empty else 0)
        for each in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(bare)).replace("=0", "=")


def _members(cls):
    found = (
        dict.fromkeys(f.name for f in dataclasses.fields(cls))
        if dataclasses.is_dataclass(cls)
        else {}
    )
    for owner in reversed(cls.__mro__):
        if owner.__module__.partition(".")[0] in _OURS:
            for name in vars(owner):
                if not name.startswith("_") or name in ("__init__", "__call__", "__len__"):
                    member = getattr(cls, name)
                    found[name] = _parameters(member) if inspect.isroutine(member) else None
    return found


def names():
    public = {name: getattr(breathline, name) for name in breathline.__all__}
    for name, others in HANDED_OUT.items():
        home = sys.modules[public[name].__module__]
        public |= {other: getattr(home, other) for other in others}
    found = {}
    for name, value in public.items():
        found[name] = _parameters(value) if inspect.isfunction(value) else None
        if inspect.isclass(value):
            found |= {f"{name}.{member}": how for member, how in _members(value).items()}
    return found


def commands(command=None, words="breathline"):
    """Each one's arguments in order, and its flags. `=` takes a value, and `!` must be given."""
    command, listed = command or get_command(build_app()), []
    for each in command.params:
        must = "!" * each.required
        if each.param_type_name == "argument":
            listed.append(f"ARGUMENT{'...' * (each.nargs < 0)}{must}")
        else:
            value = "=" * (not each.is_flag)
            listed += [flag + value + must for flag in (*each.opts, *each.secondary_opts)]
    found = {words: " ".join(listed)}
    for name, inner in getattr(command, "commands", {}).items():
        found |= commands(inner, f"{words} {name}")
    return found


def node_settings():
    cores = {name: catalog.core_named(name) for name in catalog.BUILT_IN}
    return {name: " ".join(core.Settings.model_fields) for name, core in cores.items()}


def routes():
    """Of a console that is never started. The page's own files are nobody else's business."""
    console = Console(SimpleNamespace(watchers=[], site="site"), "127.0.0.1", 0, None, None)
    application = console._application(object.__new__(Api))
    found = {f"{each.method} {each.resource.canonical}" for each in application.router.routes()}
    return sorted(route for route in found if "/static/" not in route)


def surface():
    return {"names": names(), "commands": commands(), "nodes": node_settings(), "routes": routes()}


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
