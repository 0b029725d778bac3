"""The simulator: the daemon's own `protocol` objects, in virtual time. A seed replays a run."""

from emulation.sim.fluid import Flow
from emulation.sim.simulation import Simulation

__all__ = ["Flow", "Simulation"]
