import os

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

_WAITING = (
    "tests/system/",
    "tests/breathline/console/",
    "tests/gateway/links/",
    "tests/gateway/memory/",
    "tests/pipeline/",
)


def pytest_sessionstart():
    """Or the first test to need a kernel would spend its time limit on compiling them all."""
    from nodes.kernels import compiler

    compiler.stored()


def pytest_collection_modifyitems(items):
    """Files go to the workers in order. Those that mostly wait are spread among those that
    compute, and done before the end, so that no core idles."""
    files = list(dict.fromkeys(item.nodeid.partition("::")[0] for item in items))
    places = {}
    for waits, share in ((True, 0.7), (False, 1.0)):
        kind = [file for file in files if file.startswith(_WAITING) == waits]
        places |= {file: (share * at / len(kind), waits) for at, file in enumerate(reversed(kind))}
    items.sort(key=lambda item: places[item.nodeid.partition("::")[0]])


@pytest.fixture(scope="session", autouse=True)
def own_machine(tmp_path_factory):
    """Keep every test away from the user's state, secrets and system bus."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("BREATHLINE_")]:
            if name != "BREATHLINE_SHARED":
                patch.delenv(name)
        patch.setenv("XDG_STATE_HOME", str(home / "state"))
        patch.setenv("DBUS_SYSTEM_BUS_ADDRESS", f"unix:path={home}/no-bus")
        yield
