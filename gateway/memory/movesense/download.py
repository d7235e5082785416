"""A log's bytes put in order, from notifications that may be lost or come twice. No I/O."""

import heapq

# Waiting to be read, and again beyond a lost piece. More would spare a pass over a long log.
MAX_HELD_BYTES = 4 << 20
_PIECE_COST = 100  # of holding one apart
_HEAD_BYTES = 4096  # hold a log's date, and so tell it from any other


class Download:
    """The device can only send a log from its start, so this lasts over passes and links."""

    def __init__(self) -> None:
        self.is_replaced = False  # another log has taken its id between two passes
        self.size = 0  # by the listing, if it was in that
        self.reached = 0  # all before this has come
        self.passed = self.received = 0  # the furthest that this pass has got, and its bytes
        self.ended = False  # this pass
        self.ready = bytearray()
        self._end: int | None = None
        self._ahead: list[tuple[int, bytes]] = []
        self._held = 0
        self._head = b""

    @property
    def is_whole(self) -> bool:
        """An end that is marked before the last bytes tells nothing of the length."""
        if self._end is None or self._end < self.reached:
            return bool(self.size or self.ended) and self.reached >= max(self.size, self.passed, 1)
        return self._end == self.reached >= self.passed

    def begin_pass(self, size: int = 0) -> None:
        """A reboot may have made the log longer."""
        self.size, self._end = size, None
        self.passed, self.received, self.ended = 0, 0, False

    def add(self, offset: int, data: bytes) -> None:
        if not data:
            self._end, self.ended = offset, True
            return
        self.passed = max(self.passed, offset + len(data))
        self.received += len(data)
        self.is_replaced |= not data.startswith(self._head[offset : offset + len(data)])
        if self.is_replaced:
            return
        if offset <= self.reached:
            if len(self.ready) < MAX_HELD_BYTES:
                self._append(offset, data)
        elif self._held < MAX_HELD_BYTES:
            heapq.heappush(self._ahead, (offset, data))
            self._held += len(data) + _PIECE_COST
        while self._ahead and self._ahead[0][0] <= self.reached:
            offset, data = heapq.heappop(self._ahead)
            self._held -= len(data) + _PIECE_COST
            self._append(offset, data)

    def _append(self, offset: int, data: bytes) -> None:
        self.ready += (new := data[self.reached - offset :])
        self._head += new if self.reached < _HEAD_BYTES else b""
        self.reached = max(self.reached, offset + len(data))

    def take(self, most: int) -> bytes:
        taken = bytes(self.ready[:most])
        del self.ready[:most]
        return taken
