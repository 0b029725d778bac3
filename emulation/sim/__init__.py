"""The simulator: the daemon's own `protocol` objects, in virtual time. A seed replays a run."""

from emulation.sim import copying
from emulation.sim.fluid import Flow
from emulation.sim.simulation import Simulation
from emulation.sim.tables import TableRow

__all__ = ["Flow", "Simulation", "TableRow"]

copying.register()
