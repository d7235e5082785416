"""The embedded broker's process. Its settings come on standard input; it ends when that closes."""

import json
import logging
import os
import sys
import tempfile
from pathlib import Path

from iotcore import IotCoreBroker


def main() -> None:
    logging.disable()  # rumqttd reports every routed packet as an error
    config = json.loads(sys.stdin.readline())
    # iotcore reads only files. This one may hold a password, so it is private and short-lived.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "broker.toml")
        path.write_text(config, encoding="utf-8")
        broker = IotCoreBroker(config_path=str(path))
    broker.start()
    sys.stdin.read()
    os._exit(0)


if __name__ == "__main__":
    main()
