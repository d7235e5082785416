"""The embedded broker's process. Its settings come on standard input; it ends when that closes."""

import json
import logging
import os
import subprocess
import sys
import tempfile
import threading
from pathlib import Path


def main() -> None:
    order = json.loads(sys.stdin.readline())
    if "mosquitto" in order:
        _run_mosquitto(order["mosquitto"], order["files"])
    else:
        _run_rumqttd(order["config"])
    os._exit(0)


def _run_rumqttd(config: str) -> None:
    from iotcore import IotCoreBroker

    logging.disable()  # rumqttd reports every routed packet as an error
    # iotcore reads only files. This one may hold a password, so it is private and short-lived.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "broker.toml")
        path.write_text(config, encoding="utf-8")
        broker = IotCoreBroker(config_path=str(path))
    broker.start()
    sys.stdin.read()


def _run_mosquitto(program: str, files: dict[str, str]) -> None:
    """It would outlive a killed parent, so this process stays to end it."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).touch(0o600)
            Path(folder, name).write_text(text, encoding="utf-8")
        command = [program, "-c", "mosquitto.conf"]
        broker = subprocess.Popen(command, cwd=folder, stdin=subprocess.DEVNULL)

        def end_with_parent() -> None:
            sys.stdin.read()
            broker.kill()

        threading.Thread(target=end_with_parent, daemon=True).start()
        broker.wait()


if __name__ == "__main__":
    main()
