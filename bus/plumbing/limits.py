"""Limits on what is accepted, each well above real use. docs/reference/topics.md lists them."""

MAX_MESSAGE_BYTES = 1 << 20
MAX_UNPACKED_BYTES = 8 << 20
MAX_JSON_BYTES = 16 << 10
MAX_SPAN_NS = 3600 * 10**9  # from a message's first sample to its last
MAX_CHANNELS = 64
MAX_DEVICES = 32  # of one pack
MAX_NEARBY = 64  # that a gateway lists
MAX_RATE_HZ = 20_000.0
MAX_SUBJECTS = 1024
MAX_NAME_BYTES = 80  # escaped threefold, a name still fits a 255-byte folder name
MAX_TEXT_CHARS = 1000
MAX_TIME_NS = 7_258_118_400 * 10**9  # the year 2200, safely inside 64 bits
