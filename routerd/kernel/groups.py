"""Turns the next hops that a destination should have into the members of a kernel group."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

from routerd.kernel import buckets
from routerd.kernel.links import Link
from routerd.kernel.neighbor_queue import GATEWAYS
from routerd.kernel.netlink import Netlink, NetlinkError
from routerd.kernel.nexthops import BLACKHOLE, MAX_HOPS, Group, Hop, Members, Nexthops

log = logging.getLogger("routerd")

# Gateways that nobody has, by whether they are IPv6. The IPv4 one is RFC 7600's dummy address.
NOBODY = {True: GATEWAYS[0], False: "192.0.0.8"}
PLACEHOLDERS = {*NOBODY.values(), *GATEWAYS}


class WantedGroup(NamedTuple):
    shares: Mapping[Hop, float]
    backup: Hop | None
    ipv6_only: bool
    anchored: bool


class GroupWriter:
    """Besides the weighted hops, a group may have two members that get no bucket.

    The backup inherits the buckets when the kernel drops the members of a failed link. The anchor
    is a gateway that does not exist, on another link: the kernel would delete a group that lost
    its last member, and all its routes too.
    """

    def __init__(self, nexthops: Nexthops, kernel: Netlink, links: Mapping[int, Link]) -> None:
        self._nexthops, self._kernel, self._links = nexthops, kernel, links
        self.anchors: list[Hop] = []  # only on links with a neighbour, oldest first

    def note(self, hop: Hop) -> bool:
        """Learn of a link that can hold anchors; tells whether it is new."""
        anchor = Hop(hop.ifindex, NOBODY[hop.ipv6])
        if new := anchor not in self.anchors:
            self.anchors = [a for a in self.anchors if a.ifindex in self._links] + [anchor]
        return new

    def write(self, group: Group, wanted: WantedGroup, renew: bool) -> bool:
        """Leave no stale member in the group, come what may. False if it falls short."""
        renew &= not group.rewritten  # only the kernel knows where such a group's buckets lie
        refused: set[Hop] = set()
        members = self._members(group, wanted, renew, refused)
        if members == group.members or self._has_fallen_back(group, members):
            return True
        try:
            if members:
                self._nexthops.install(group, members, renew)
                return True
        except NetlinkError:
            pass  # most likely a link has flapped, and we have not heard yet
        while members and (
            bad := {hop for hop, _ in members if not self._nexthops.usable(self._kernel, hop)}
        ):
            refused |= {hop._replace(copy=0) for hop in bad}
            members = self._members(group, wanted, renew, refused)
        try:
            if members:
                self._nexthops.install(group, members, renew)
                return not refused
        except NetlinkError as error:
            log.warning("the kernel refused a nexthop group: %s", error.strerror)
        self._nexthops.remove(group)
        return not members and not refused

    def _has_fallen_back(self, group: Group, members: Members) -> bool:
        """Whether the kernel, in dropping a failed link's members, has left just the one we want.

        That spares a write for each destination at the moment when a repair needs the CPU.
        """
        left = tuple(each for each in group.members if not self._is_dropped(each[0]))
        if len(left) == len(members) == 1 and left[0][0] == members[0][0]:
            group.members = left
            return True
        return False

    def _is_dropped(self, hop: Hop) -> bool:
        """The kernel may report a lost carrier before it acts on it, so it is asked once."""
        link = self._links.get(hop.ifindex)
        return bool(link and not link.up) and not self._nexthops.exists(self._kernel, hop)

    def _members(
        self, group: Group, wanted: WantedGroup, renew: bool, refused: set[Hop]
    ) -> Members:
        shares, backup, ipv6_only, anchored = wanted

        def fits(hop: Hop) -> bool:
            link = self._links.get(hop.ifindex)
            return bool(link and link.up) and (hop.ipv6 or not ipv6_only) and hop not in refused

        live = {hop: share for hop, share in shares.items() if fits(hop)}
        if backup and (backup in live or not fits(backup)):
            backup = None
        if backup and not live:
            live, backup = {backup: 1.0}, None
        if not live:
            loopback = self._links.get(1)
            if BLACKHOLE not in refused and (loopback is None or loopback.up):
                return ((BLACKHOLE, 1),)
            # The kernel's blackhole needs `lo` up. An anchor swallows packets just as well.
            return next((((anchor, 1),) for anchor in self.anchors if fits(anchor)), ())
        heaviest = sorted(live, key=lambda hop: -live[hop])[:MAX_HOPS]
        members = self._weighted(group, {hop: live[hop] for hop in sorted(heaviest)}, renew)
        if not backup and len(heaviest) > 1:  # a share too small for a bucket can still stand by
            used = {hop for hop, _ in members}
            backup = next((hop for hop in heaviest if hop not in used), None)
        if backup:
            members.append((backup, 1))
        ifindex = members[0][0].ifindex
        if anchored and all(hop.ifindex == ifindex for hop, _ in members):
            for anchor in self.anchors:
                if anchor.ifindex != ifindex and fits(anchor):
                    # Buckets are dealt by rounding running totals, so the two idle members
                    # stand at opposite ends, where their weights do not add up.
                    return ((anchor, 1), *members)
        return tuple(members)

    def _weighted(
        self, group: Group, shares: dict[Hop, float], renew: bool
    ) -> list[tuple[Hop, int]]:
        """In a rewritten group the kernel moves the fewest buckets. In a new one, we must."""
        size = self._nexthops.buckets_of(group)
        counts = buckets.apportion(shares, size)
        runs = list(counts.items())
        if renew and group.members and len(counts) > 1:
            before = buckets.dealt([(h._replace(copy=0), w) for h, w in group.members], size)
            if len(after := buckets.redeal(before, counts)) <= MAX_HOPS:
                runs = after
        members, copies = [], dict.fromkeys(counts, 0)
        for hop, count in runs:
            members.append((Hop(hop.ifindex, hop.gateway, copies[hop]), buckets.weight_for(count)))
            copies[hop] += 1
        return members
