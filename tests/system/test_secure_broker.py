"""The shipped Mosquitto settings, and the embedded broker with credentials."""

import asyncio
import os
import subprocess
from dataclasses import replace

import pytest
import trustme

from bus.mqtt.address import BrokerSettings
from bus.mqtt.broker import broker_for
from bus.mqtt.client import BusClient, probe
from bus.plumbing.errors import BreathlineError, InputError
from bus.plumbing.tasks import background
from storage.archive.reading.reader import Archive
from tests.support.forked import breathline, command
from tests.support.parts import ROOT, program
from tests.support.processes import free_port, mosquitto, write_settings

PASSWORD = "correct horse 7#"
PLAY = ("--speed", "max", "--duration", 30)


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("mosquitto"), free_port()
    authority = trustme.CA()
    server = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(folder / "ca.crt")
    trustme.CA().cert_pem.write_to_path(folder / "other.crt")
    server.cert_chain_pems[0].write_to_path(folder / "server.crt")
    server.private_key_pem.write_to_path(folder / "server.key")
    (folder / "passwords").touch()
    (folder / "secret").write_text(f"{PASSWORD}\r\n", encoding="utf-8-sig")
    for user in ("gateway", "recorder", "viewer", "operator"):
        add = [program("mosquitto_passwd"), "-b", folder / "passwords", user, PASSWORD]
        subprocess.run(add, check=True, capture_output=True)
    shipped = ROOT / "configs/mosquitto"
    (folder / "acl").write_text((shipped / "acl").read_text())
    config = (shipped / "mosquitto.conf").read_text()
    config = config.replace("listener 8883", f"listener {port} 127.0.0.1")
    for place in ("/etc/mosquitto/breathline", "/var/lib/mosquitto"):
        config = config.replace(place, str(folder))
    with mosquitto(folder, port, config):
        yield folder, f"mqtts://127.0.0.1:{port}"


def settings_for(tmp_path, secured, user, authority="ca.crt", extra=""):
    folder, url = secured
    broker = f'url = "{url}"\nusername = "{user}"\nca_file = "{folder / authority}"\n{extra}'
    return write_settings(tmp_path / f"{user}.toml", ["S01"], broker)


def test_tls_and_passwords_work_and_leave_no_secret_behind(tmp_path, secured):
    from_file = f'password_file = "{secured[0] / "secret"}"'
    recording = settings_for(tmp_path, secured, "recorder", extra=from_file)
    sending = settings_for(tmp_path, secured, "gateway")
    env = {**os.environ, "BREATHLINE_BROKER_PASSWORD": PASSWORD}
    out = ("--out", tmp_path / "archive", "--no-console")
    with command(tmp_path / "log", "--verbose", "record", recording, *out) as recorder:
        sent = breathline("--verbose", "gateway", sending, *PLAY, env=env)
        breathline("mark", settings_for(tmp_path, secured, "viewer"), "hello", env=env)
        recorder.stop()
    archive = Archive(tmp_path / "archive")
    assert len(archive.table("vitals")) == 1
    assert "hello" in archive.table("events")["text"].to_pylist()
    assert PASSWORD not in sent.stdout + sent.stderr
    for path in filter(os.path.isfile, tmp_path.rglob("*")):
        assert PASSWORD.encode() not in path.read_bytes(), path


@pytest.mark.parametrize(
    ("verb", "password", "authority", "message"),
    [
        ("gateway", "wrong", "ca.crt", "refused the user name or password"),
        ("record", PASSWORD, "other.crt", "certificate of the broker"),
    ],
)
def test_each_refusal_has_its_own_message(tmp_path, secured, verb, password, authority, message):
    settings = settings_for(tmp_path, secured, "gateway", authority)
    env = {**os.environ, "BREATHLINE_BROKER_PASSWORD": password}
    flags = ["--no-console"] * (verb == "record")
    assert message in breathline(verb, settings, *flags, env=env, expect=1).stderr
    assert not (tmp_path / "archives").exists()


@pytest.mark.parametrize(
    ("topic", "reader", "writer", "others"),
    [
        ("S01/ack", "gateway", "recorder", ["viewer", "operator"]),
        ("roster", "recorder", "operator", ["viewer", "gateway"]),
        ("rostered", "operator", "recorder", ["viewer", "gateway"]),
        ("gateway/g/orders", "gateway", "recorder", ["viewer", "operator", "gateway"]),
        ("gateway/g/answers", "recorder", "gateway", ["viewer", "operator"]),
    ],
)
async def test_only_the_right_user_can_confirm_or_change_the_roster(
    secured, topic, reader, writer, others
):
    folder, url = secured
    common = {"url": url, "ca_file": folder / "ca.crt", "password_file": folder / "secret"}
    heard, up, topic = asyncio.Queue(), asyncio.Semaphore(0), f"breathline/v1/x/{topic}"
    clients = [
        BusClient(
            BrokerSettings(username=user, **common).address(),
            [topic] * (number == 0),
            lambda _topic, message, _retained: heard.put_nowait(message),
            up.release,
        )
        for number, user in enumerate([reader, writer, *others])
    ]
    async with background(*(client.run() for client in clients)):
        for _ in clients:
            await up.acquire()
        for client in clients[2:]:
            client.publish(topic, b"another")
            await client.flush()
        clients[1].publish(topic, b"the right one")
        assert await heard.get() == b"the right one"


async def test_the_embedded_broker_stays_on_loopback_without_credentials():
    with pytest.raises(InputError, match="without credentials"):
        async with broker_for(BrokerSettings(listen="0.0.0.0")):
            pass


async def test_the_embedded_broker_checks_its_password(monkeypatch):
    monkeypatch.setenv("BREATHLINE_BROKER_PASSWORD", 'quo"te ü')
    async with broker_for(BrokerSettings(username="Gate.way")) as address:
        await probe(address, 30)
        with pytest.raises(BreathlineError, match="password"):
            await probe(replace(address, password="wrong"), 0.5)
