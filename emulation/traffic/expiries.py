"""Packets that ran out of TTL, which is what a forwarding loop leaves behind."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from emulation.lab import Lab


def ttl_expiries(lab: "Lab") -> int:
    """Packets of any kind that have expired in any router since the lab was built.

    The kernel counts them as header errors, which nothing else causes on a virtual link. Its count
    of ICMP "time exceeded" messages would not do, as those are rate-limited.
    """
    command = ["cat", "/proc/net/snmp", "/proc/net/snmp6"]
    return sum(_header_errors(lab.exec(router, command).stdout) for router in lab.routers)


def _header_errors(statistics: str) -> int:
    rows = [line.split() for line in statistics.splitlines()]
    names, values = (row for row in rows if row[0] == "Ip:")
    ipv6 = sum(int(row[1]) for row in rows if row[0] == "Ip6InHdrErrors")
    return int(values[names.index("InHdrErrors")]) + ipv6
