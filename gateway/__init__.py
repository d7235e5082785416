"""From packs to messages: links, decoders, clocks, the outbox and the simulator."""
