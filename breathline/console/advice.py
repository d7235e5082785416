"""What to do about a sensor whose signal has been bad for some seconds."""

from collections import deque
from collections.abc import Sequence

from bus.messages.records import Row

# A state must fill this many of the last rows of `heart`, or the words would flicker.
_LASTING, _ROWS = 3, 5
_REFIT_STRAP = "wet and tighten the strap"
# By column and states. The first that applies is shown.
_ADVICE = (
    ("ecg_state", ("fibrillating",), "No beats in a quivering ECG: check on them"),
    ("ecg_state", ("flat",), "ECG flat: check on them, then the strap"),
    ("ecg_state", ("no_contact", "saturated"), f"No ECG contact: {_REFIT_STRAP}"),
    ("ppg_state", ("flat",), "Pulse wave flat: check on them, then the sensor"),
    ("ppg_state", ("no_contact",), "Pulse sensor is off: put it on the skin"),
    ("ppg_state", ("saturated",), "Pulse sensor overloaded: refit and cover it"),
    ("ecg_state", ("noisy", "no_contact", "saturated"), f"ECG noisy: {_REFIT_STRAP}"),
)
# Any PPG is noisy in movement, so that is worth a word only if it costs the heart rate.
_NOISY_PPG = "Pulse wave noisy: tighten the sensor"


class Adviser:
    """Follows one subject's rows of `heart`."""

    def __init__(self) -> None:
        self._rows: deque[dict[str, str]] = deque(maxlen=_ROWS)

    def __call__(self, rows: Sequence[Row]) -> str | None:
        for row in rows[-_ROWS:]:  # a node of the user's may have put anything in
            self._rows.append({name: v for name, v in row.items() if isinstance(v, str)})
        for column, states, words in _ADVICE:
            if sum(row.get(column) in states for row in self._rows) >= _LASTING:
                return words
        lost = (r.get("ppg_state") == "noisy" and not r.get("heart_source") for r in self._rows)
        return _NOISY_PPG if sum(lost) >= _LASTING else None
