"""The `[broker]` settings, and what a client needs to connect."""

import os
import ssl
from dataclasses import dataclass, field
from ipaddress import ip_address
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from pydantic import Field, model_validator

from bus.plumbing.errors import InputError
from bus.plumbing.options import Options

EMBEDDED = "embedded"
EMBEDDED_PORT = 18883  # where `record` and `gateway`, started apart, meet by default
PASSWORD_VARIABLE = "BREATHLINE_BROKER_PASSWORD"
USERNAME_VARIABLE = "BREATHLINE_BROKER_USERNAME"
_PORTS = {"mqtt": 1883, "mqtts": 8883}


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def read_secret(variable: str, file: Path | None) -> str | None:
    """A secret from its file if the settings name one, else from the environment."""
    if file is None:
        return os.environ.get(variable) or None
    try:
        data = file.read_bytes()
        secret = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except (OSError, UnicodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
        raise InputError(f"Cannot read {file}: {cause}. Mend it, or set {variable}.") from None
    if not secret.strip():
        raise InputError(f"{file} is empty. Put the secret on its first line.")
    return secret.strip().splitlines()[0]


@dataclass(frozen=True)
class Address:
    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


class BrokerSettings(Options):
    url: str = Field(EMBEDDED, description="`embedded`, `mqtt://host:1883` or `mqtts://host:8883`")
    listen: str = Field(
        "127.0.0.1", description="Embedded: its address. Any but loopback needs a password"
    )
    port: int | None = Field(
        None,
        ge=1,
        le=65535,
        description=f"Embedded: its port. Default: a free one; {EMBEDDED_PORT} for `record`",
    )
    username: str | None = Field(None, description=f"Default: `${USERNAME_VARIABLE}`")
    password_file: Path | None = Field(None, description=f"Default: `${PASSWORD_VARIABLE}`")
    password_env: str = Field(PASSWORD_VARIABLE, description="Variable that holds the password")
    ca_file: Path | None = Field(None, description="Authority to trust. Default: the system's")
    cert_file: Path | None = Field(None, description="Client certificate, if the broker asks")
    key_file: Path | None = Field(None, description="Key of the client certificate")

    @model_validator(mode="before")
    @classmethod
    def _no_secrets(cls, values: object) -> object:
        # Checked for the table as a whole, so that the message cannot echo the value.
        if isinstance(values, dict) and ("password" in values or "@" in str(values.get("url"))):
            raise ValueError(
                "names and passwords do not go in the URL, nor passwords in the settings. Use "
                f"'username', and 'password_file' or the variable {PASSWORD_VARIABLE}"
            )
        return values

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.embedded:
            try:
                ip_address(self._listen_host)
            except ValueError:
                raise ValueError("'listen' must be an IP address such as 127.0.0.1") from None
        else:
            self._host_and_port()
            if self.port is not None:
                raise ValueError("'port' is for the embedded broker. Put the port in 'url'")
        if (self.ca_file or self.cert_file) and not self.url.lower().startswith("mqtts:"):
            raise ValueError("certificates need a 'url' that starts with mqtts://")
        return self

    @property
    def embedded(self) -> bool:
        return self.url == EMBEDDED

    @property
    def _listen_host(self) -> str:
        return "127.0.0.1" if self.listen == "localhost" else self.listen

    def _host_and_port(self) -> tuple[str, int]:
        try:
            parts = urlsplit(self.url)
            if parts.hostname and parts.path in ("", "/") and not parts.query:
                parts.hostname.encode("idna")
                return parts.hostname, parts.port or _PORTS[parts.scheme]
        except (ValueError, KeyError):
            pass
        raise ValueError("'url' must be embedded, mqtt://host:port or mqtts://host:port")

    def with_url(self, url: str) -> Self:
        """The same credentials for the broker that `--broker` names."""
        kept = self.model_dump(exclude_unset=True, exclude={"port"})
        return self.checked({**kept, "url": url}, "--broker")

    def address(self) -> Address:
        """Where to connect, with the secrets read. For the embedded broker, where it listens."""
        username = self.username or os.environ.get(USERNAME_VARIABLE) or None
        password = read_secret(self.password_env, self.password_file)
        if password and not username:
            raise InputError("The broker has a password but no user. Set [broker] username.")
        if self.embedded:
            return Address(self._listen_host, self.port or EMBEDDED_PORT, None, username, password)
        host, port = self._host_and_port()
        tls = self._tls() if self.url.lower().startswith("mqtts:") else None
        return Address(host, port, tls, username, password)

    def _tls(self) -> ssl.SSLContext:
        reading = self.ca_file
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if reading := self.cert_file:
                context.load_cert_chain(reading, self.key_file)
        except OSError as error:
            cause = "it is not in PEM form" if isinstance(error, ssl.SSLError) else error.strerror
            raise InputError(
                f"Cannot use the certificate {reading}: {cause}. Check its path in [broker]."
            ) from None
        return context
