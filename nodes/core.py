"""The plain, synchronous heart of a node. `nodes.stream` wraps it for streamz."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, TypeVar

from bus.plumbing.options import Options
from nodes.frame import Frame, Window

SettingsT = TypeVar("SettingsT", bound=Options)


class Core(ABC, Generic[SettingsT]):
    """One operation on one subject's frames, with frozen settings and its own state.

    A core may be started in the middle of a recording, so its first frame need not begin at 0.
    """

    Settings: ClassVar[type[Options]] = Options
    status_column: ClassVar[str | None] = None  # set to "error" in windows where this core fails

    def __init__(self, settings: SettingsT | None = None, /, **values: Any) -> None:
        checked: Any = settings or self.Settings.checked(values, type(self).__name__)
        self.settings: SettingsT = checked
        self.start()

    def start(self) -> None:
        """Set up empty state. Also called to start afresh after a failure."""

    @abstractmethod
    def __call__(self, frame: Frame) -> None:
        """Change the frame in place: replace signals, or add beats, windows, columns or rows."""


class WindowCore(Core[SettingsT]):
    """A core that works on the windows cut by an earlier `window` node, oldest first."""

    def __call__(self, frame: Frame) -> None:
        for window in frame.windows:
            self.measure(window)

    @abstractmethod
    def measure(self, window: Window) -> None:
        """Write results into `window.row`."""
