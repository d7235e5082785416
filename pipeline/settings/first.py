"""A settings file for the devices that a scan found."""

import json
from collections.abc import Sequence

from gateway.worn.discovery import Nearby

_TOP = """\
# One pack for each device that was near. Remove those that are not yours, and name the subjects.
# If one person wears two devices, move the second [[pack.device]] under that person's [[pack]].
site = {site}

[broker]
url = "embedded"
"""


def first_settings(site: str, found: Sequence[Nearby], adapters: Sequence[str] = ()) -> str:
    """A serial port with no profile is commented out: only the operator knows what is on it."""
    parts = [_TOP.format(site=_quoted(site))]
    if adapters:
        parts.append(f"[gateway]\nadapters = [{', '.join(map(_quoted, adapters))}]\n")
    usable = [device for device in found if device.profile or device.link == "serial"]
    for number, device in enumerate(usable, 1):
        lines = [
            "[[pack]]",
            f'subject = "S{number:02}"',
            f"[[pack.device]]  # {device.name}".rstrip("# "),
            f'profile = "{device.profile}"'
            if device.profile
            else 'profile = "nonin"  # or bluesentry, bioharness',
            f"address = {_quoted(device.address)}",
        ]
        parts.append("".join(f"{'' if device.profile else '# '}{line}\n" for line in lines))
    return "\n".join(parts)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)  # for printable text, JSON's strings are TOML's
