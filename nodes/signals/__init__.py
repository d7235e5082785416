"""Waveforms on even grids: aligning, filtering, bridging holes and cutting windows."""
