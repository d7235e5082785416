"""The embedded broker where iotcore could not be installed."""

import sys
from dataclasses import replace

import psutil
import pytest

from bus.mqtt import broker
from bus.mqtt.address import BrokerSettings
from bus.mqtt.client import probe
from bus.plumbing.errors import BreathlineError
from tests.support.live import eventually
from tests.support.parts import program


@pytest.fixture(autouse=True)
def no_iotcore(monkeypatch):
    monkeypatch.setitem(sys.modules, "iotcore", None)


def mosquittos(known=()):
    found = []
    for child in psutil.Process().children(recursive=True):
        try:
            found += [child] * (child.name() == "mosquitto" and child not in known)
        except psutil.NoSuchProcess:
            continue
    return found


async def test_mosquitto_stands_in_is_restarted_and_ends_with_the_run():
    program("mosquitto")
    others = mosquittos()
    async with broker.broker_for(BrokerSettings()) as address:
        await probe(address, 30)
        (first,) = mosquittos(others)
        first.kill()
        await eventually(lambda: mosquittos([*others, first]))
        (second,) = mosquittos([*others, first])
        second.parent().kill()
        await eventually(lambda: mosquittos([*others, second]))
        assert not second.is_running() or second.status() == psutil.STATUS_ZOMBIE
        (third,) = mosquittos([*others, second])
    assert not third.is_running()


async def test_mosquitto_checks_the_password(monkeypatch):
    program("mosquitto")
    monkeypatch.setenv("BREATHLINE_BROKER_PASSWORD", 'quo"te ü')
    async with broker.broker_for(BrokerSettings(username="Gate.way")) as address:
        await probe(address, 30)
        for wrong in (
            replace(address, password="x"),
            replace(address, username=None, password=None),
        ):
            with pytest.raises(BreathlineError, match="password"):
                await probe(wrong, 30)


async def test_with_neither_it_says_how_to_get_one(monkeypatch):
    monkeypatch.setattr(broker, "find_mosquitto", lambda: None)
    with pytest.raises(BreathlineError, match="apt install mosquitto"):
        async with broker.broker_for(BrokerSettings()):
            pass
