"""Test traffic on a lab: UDP load, TCP connections and an outage probe.

Each generator runs in a process of its own from the moment it is made, and stops sending after
`duration` seconds, when it is closed, or when its parent dies.
"""

from emulation.traffic.probe import Outage, Probe
from emulation.traffic.tcp import TcpLoad, TcpTotals
from emulation.traffic.udp import Totals, UdpLoad

__all__ = ["Outage", "Probe", "TcpLoad", "TcpTotals", "Totals", "UdpLoad"]
