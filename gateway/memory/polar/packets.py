"""Messages as packets (Polar's RFC76), each with a byte for its place in the message. No I/O."""

CANCEL = bytes(3)
_RESULT, _LAST, _MORE = 0, 1, 3
_COUNTS = 16
_LONGEST_ANSWER = 1 << 16  # bytes, of anything but a file


def split(message: bytes, mtu: int) -> list[bytes]:
    room = mtu - 4
    parts = [message[at : at + room] for at in range(0, len(message), room)]
    kinds = [*[_MORE] * (len(parts) - 1), _LAST]
    return [
        bytes([count % _COUNTS << 4 | kind << 1 | (count > 0)]) + part
        for count, (kind, part) in enumerate(zip(kinds, parts, strict=True))
    ]


class Answer:
    """To one request. A file has its listed `size`, since there is no checksum, and since a large
    one may come in several runs that each end as if they were the last."""

    def __init__(self, size: int | None = None) -> None:
        self.data = bytearray()
        self.code: int | None = None  # once it is whole: 0, or the device's error
        self.damaged = False
        self._size = size
        self._counts = {0}  # what the next packet may have
        self._last = b""

    @property
    def has_ended(self) -> bool:
        return self.damaged or self.code is not None

    def add(self, packet: bytes) -> None:
        # While another program is subscribed, everything comes twice.
        if self.has_ended or not packet or packet == self._last:
            return
        self._last = packet
        count, kind = packet[0] >> 4, packet[0] >> 1 & 3
        if kind == _RESULT:
            self._end(int.from_bytes(packet[1:3], "little"), len(packet) >= 3, count)
            return
        self.data += packet[1:]
        longest = _LONGEST_ANSWER if self._size is None else self._size
        self.damaged = count not in self._counts or len(self.data) > longest
        self._counts = {(count + 1) % _COUNTS}
        if kind == _LAST and not self.damaged:
            self._counts.add(0)  # no source says whether a further run counts on
            if self._size in (None, len(self.data)):
                self.code = 0

    def _end(self, code: int, whole: bool, count: int) -> None:
        complete = count in self._counts if self._size is None else self._size == len(self.data)
        if whole and (code or complete):
            self.code = code
        else:
            self.damaged = True
