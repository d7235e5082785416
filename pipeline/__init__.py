"""From settings to running parts: graphs, the recorder, replay and batch runs."""
