"""Real routers in private namespaces, with links that can be broken. These names are public."""

from emulation.lab.daemons import Daemon, Routerd
from emulation.lab.lab import Lab
from emulation.lab.plan import Interface, LinkState, Site
from emulation.lab.readings import Counters

__all__ = ["Counters", "Daemon", "Interface", "Lab", "LinkState", "Routerd", "Site"]
