"""Simulated trainees, for the demo, for rehearsals and for tests."""

from gateway.simulator.settings import SimulatedSettings
from gateway.simulator.source import SimulatedSource
from gateway.simulator.trainee import Trainee

__all__ = ["SimulatedSettings", "SimulatedSource", "Trainee"]
