"""A Polar H10's recording of beat intervals, and the file transfer (PSFTP) that reaches it."""
