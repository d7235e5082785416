"""Finding steps: how fast they come, and the phase of the stride."""
