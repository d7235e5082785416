"""The nodes that settings can name. Adding one is one line here, or a call of `register_node`."""

from importlib import import_module
from importlib.metadata import entry_points
from typing import Any

from bus.plumbing.errors import InputError
from bus.plumbing.options import did_you_mean
from nodes.core import Core

ENTRY_POINT_GROUP = "breathline.nodes"

_NODES: dict[str, str | type[Core[Any]]] = {
    "bandpass": "nodes.signals.filters:Bandpass",
    "notch": "nodes.signals.filters:Notch",
    "resample": "nodes.signals.filters:Resample",
    "window": "nodes.signals.windows:SlidingWindow",
    "ppg_beats": "nodes.pulse.beats:PpgBeats",
    "snr_check": "nodes.pulse.snr_check:SnrCheck",
    "ops_ar": "nodes.breathing.ops_ar:OpsAr",
    "chest_band": "nodes.breathing.chest_band:ChestBand",
    "ops_paper": "nodes.papers.lee_chon:OpsPaper",
    "burg": "nodes.papers.lee_chon:Burg",
    "aic": "nodes.papers.shah:Aic",
    "ar_peak": "nodes.papers.lin:ArPeak",
    "pca": "nodes.papers.pca:Pca",
    "coherence": "nodes.papers.coherence:Coherence",
    "ecg_beats": "nodes.ecg.beats:EcgBeats",
    "heart_rate": "nodes.heart.rate:HeartRate",
    "heart_summary": "nodes.heart.summary:HeartSummary",
    "hrv": "nodes.heart.variability:Hrv",
    "spo2": "nodes.body.spo2:Spo2",
    "temperature": "nodes.body.temperature:Temperature",
    "movement": "nodes.movement.activity:Movement",
    "fall": "nodes.movement.fall:Fall",
    "alerts": "nodes.alerts.raising:Alerts",
}
BUILT_IN = tuple(_NODES)


def register_node(name: str, core: type[Core[Any]]) -> None:
    """Make a node of your own available to settings under `name`."""
    if name in BUILT_IN:
        raise InputError(f"'{name}' is a built-in node. Register yours under another name.")
    _NODES[name] = core


def core_named(name: str) -> type[Core[Any]]:
    """A built-in or registered node, or one that an installed package offers as an entry point.

    Settings never name a module, so a settings file cannot run code.
    """
    entry = _NODES.get(name)
    core: type[Core[Any]]
    if isinstance(entry, str):
        module, _, attribute = entry.partition(":")
        core = getattr(import_module(module), attribute)
        return core
    if entry is not None:
        return entry
    for point in entry_points(group=ENTRY_POINT_GROUP, name=name):
        core = point.load()
        return core
    raise InputError(f"There is no node '{name}' ({did_you_mean(name, _NODES)}).")
