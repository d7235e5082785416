import subprocess
import sys
import threading

import numpy as np
import pytest

from nodes.breathing.ops import lag_gram
from nodes.kernels import compiler
from nodes.pulse.quality import at_times
from nodes.signals.medians import median
from pipeline.graph import GraphPlan


@pytest.mark.parametrize(
    "values",
    [
        np.array([3, 1, 2], np.float32),
        np.array([3, 1, 2]),
        np.array([3.0, 9, 1, 9, 2])[::2],
        np.frombuffer(np.array([3.0, 1, 2]).tobytes()),
        np.array([3, 1, 2], ">f8"),
    ],
)
def test_an_array_of_any_type_or_layout_is_taken_without_compiling_anew(values):
    assert median(values) == 2
    assert len(compiler.loaded(median.__wrapped__).signatures) == 1


def test_a_fault_in_a_kernel_is_an_exception_and_no_crash():
    with pytest.raises(IndexError):
        at_times(np.empty(0, bool), np.ones(1), 0.0)
    with pytest.raises(AssertionError):
        lag_gram(np.ones(3), 5)


def test_every_kernel_of_the_default_graph_comes_from_the_store():
    GraphPlan.of_method()
    missed = [f.__name__ for f in compiler.ENTRIES if compiler.loaded(f).stats.cache_misses]
    assert len(compiler.ENTRIES) > 50
    assert not missed


def test_a_kernel_that_cannot_be_loaded_ahead_stops_nothing(monkeypatch):
    def broken(value: float) -> float:
        return object()

    median(np.ones(1))
    monkeypatch.setattr(compiler, "ENTRIES", [broken])
    monkeypatch.setattr(compiler, "_from_a_store", threading.Event())
    compiler._from_a_store.set()
    compiler.load_ahead(8)
    assert not compiler.ENTRIES


def test_checking_settings_never_waits_for_the_compiler():
    code = (
        "import sys; from pipeline.graph import GraphPlan, methods;"
        "[GraphPlan.of_method(method) for method in methods()]; sys.exit('numba' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
