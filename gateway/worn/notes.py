"""What the operator should know of a link that is up, in plain words."""

from collections.abc import Iterator

from gateway.clocks.device_timing import NOTABLE_LAG_S
from gateway.devices.decoder import Decoder
from gateway.worn.reception import Reception

_SECOND_LISTENER = "Close other programs that use the device."


def starting_note(decoder: Decoder) -> str:
    streams = " and ".join(stream.upper() for stream in sorted(decoder.awaited))
    return f"Starting {streams}, which can take {max(decoder.start_s, decoder.silence_s):g} s."


def link_notes(reception: Reception) -> Iterator[str]:
    decoder, timing = reception.decoder, reception.timing
    if decoder.warning:
        yield decoder.warning
    if decoder.awaited:
        yield starting_note(decoder)
    if reception.doubled:
        yield f"Every packet comes twice, and is stored once. {_SECOND_LISTENER}"
    if (timing.lag_s or 0) >= NOTABLE_LAG_S:
        yield f"Its data arrives {timing.lag_s:.0f} s late, and so do its alerts."
    for name, stream in timing.streams.items():
        rate_hz, nominal_hz = stream.rate_hz, stream.nominal_hz
        if rate_hz != nominal_hz:
            yield f"Its {name} runs at {rate_hz:g} Hz, not the nominal {nominal_hz:g} Hz."
            if decoder.timing == "count" and abs(rate_hz / nominal_hz - 2) < 0.2:
                yield f"Its packets may be coming twice. {_SECOND_LISTENER}"
        if stream.shortfall.share >= 0.01:
            yield f"About {stream.shortfall.share * 100:.0f} % of its {name} is being lost."
