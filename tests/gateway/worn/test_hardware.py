import subprocess
import sys
import time

import pytest

from bus.messages.records import NS
from bus.plumbing.errors import InputError
from gateway.clocks import host_clock
from gateway.worn.hardware import Hardware, HardwareSettings

STRAP = {"profile": "polar-h10", "address": "a0:9e:1a:00:00:01"}
SENTRY = {"profile": "bluesentry", "address": "COM5"}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({**STRAP, "profile": "polar-h1"}, "did you mean 'polar-h10'"),
        ({**STRAP, "profile": "simulate"}, "did you mean 'simulated'"),
        ({**STRAP, "address": "A0:9E:1A"}, "is not a Bluetooth address"),
        ({**STRAP, "profile": "nonin"}, "needs a serial port"),
        ({**STRAP, "streams": ["ppg"]}, "has no stream 'ppg'"),
        ({**STRAP, "baud": 9600}, "'baud' does not apply"),
        ({**STRAP, "rate_hz": 100}, "'rate_hz' does not apply"),
        ({**SENTRY, "inputs": ["acc_x"]}, "needs a scale in g per volt"),
        ({**SENTRY, "inputs": ["ppg", "ppg"]}, "twice"),
        ({**SENTRY, "inputs": ["ppg", "ecg"], "rate_hz": 400}, "at most 375"),
    ],
)
def test_bad_settings_are_explained(table, message):
    with pytest.raises(InputError, match=message):
        HardwareSettings.checked(table, "device 1")


def test_settings_load_without_bleak():
    code = (
        "import sys; from gateway.worn.hardware import HardwareSettings as S; "
        f"print(S.checked({STRAP}, '').address, 'bleak' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.split() == ["A0:9E:1A:00:00:01", "False"]


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_a_step_of_the_system_clock_is_recorded_and_not_followed(monkeypatch, step_s):
    source = Hardware().source(HardwareSettings.checked(STRAP, ""))
    before_ns, real = host_clock.now_ns(), time.time_ns
    assert not source.take(before_ns).events
    monkeypatch.setattr(time, "time_ns", lambda: real() + step_s * NS)
    assert 0 <= host_clock.now_ns() - before_ns < 600 * NS
    (event,) = source.take(host_clock.now_ns()).events
    assert (event.kind, event.state) == ("clock", "step")
    assert event.value == pytest.approx(step_s, abs=1)
    assert not source.take(host_clock.now_ns()).events
