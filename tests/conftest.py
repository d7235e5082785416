import os

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Files go to the workers in order, so those that mostly wait start first and overlap the rest.
_SLOW = ("tests/system/", "tests/breathline/console/", "tests/gateway/links/", "tests/pipeline/")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [*map(item.nodeid.startswith, _SLOW), True].index(True))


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
