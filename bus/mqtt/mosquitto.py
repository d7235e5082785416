"""An installed Mosquitto as the embedded broker, on platforms for which iotcore is not built."""

import base64
import hashlib
import os
import secrets
import shutil
import sys

from bus.mqtt.address import Address
from bus.plumbing.errors import InputError
from bus.plumbing.limits import MAX_MESSAGE_BYTES

_ROUNDS = 1000
_FOLDERS = ("/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin", r"C:\Program Files\mosquitto")
HOW_TO_GET = (
    "Install Mosquitto 2 (`sudo apt install mosquitto`, `brew install mosquitto`, or the installer "
    "from mosquitto.org), and Breathline will start it. Or set [broker] url to a running broker."
)


def find_mosquitto() -> str | None:
    """Packages put it where a user's PATH often does not reach."""
    folders = [os.environ.get("PATH", ""), *filter(os.path.isabs, _FOLDERS)]
    return shutil.which("mosquitto", path=os.pathsep.join(folders))


def mosquitto_files(listen: Address) -> dict[str, str]:
    """By name, to be written into the folder that it runs in."""
    config = [
        f"listener {listen.port} {listen.host}",
        "max_queued_messages 0",  # or it silently drops what exceeds 1,000
        "max_queued_bytes 67108864",
        "max_inflight_messages 100",
        f"max_packet_size {MAX_MESSAGE_BYTES + 4096}",
        "set_tcp_nodelay true",
        "password_file passwords" if listen.password else "allow_anonymous true",
    ]
    if sys.platform != "win32" and os.geteuid() == 0:
        config.append("user root")  # as any other it could not read its private folder
    files = {"mosquitto.conf": "\n".join(config) + "\n"}
    if listen.username and listen.password:
        files["passwords"] = _password_line(listen.username, listen.password)
    return files


def _password_line(username: str, password: str) -> str:
    if ":" in username or not username.isprintable():
        raise InputError("Mosquitto takes no colon in a user's name. Change [broker] username.")
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ROUNDS)
    salt_text, digest_text = (base64.b64encode(part).decode() for part in (salt, digest))
    return f"{username}:$7${_ROUNDS}${salt_text}${digest_text}\n"
