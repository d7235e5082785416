"""Device profiles: bytes in, samples out, no I/O. `table` lists them."""
