"""The screen, the families, the origins and the links of last resort, as one part of the router."""

from collections.abc import Mapping

import msgspec

from protocol.ids import FIRST_SHARED
from protocol.neighbors.neighbor import Neighbor
from protocol.node import Port
from protocol.prefixes.notes import Note
from protocol.prefixes.table import PrefixTable
from protocol.routes.table import RouteTable
from protocol.shared.context import Context
from protocol.steering.families import Families
from protocol.steering.last_resort import LastResort
from protocol.steering.origins import Origins
from protocol.steering.overflow import Overflow
from protocol.steering.screen import Screen
from protocol.wire.codec import Message
from protocol.wire.messages import About, Page, Route
from protocol.wire.steering import FAMILY_BITS, KEEPS_LEVELS, Carries, Holds, Level, LevelAck

# The last two ride on nothing, but need what all state has: a late datagram is not taken.
Rider = Note | Carries | Holds | Level | LevelAck


class Saved(msgspec.Struct):
    """For a planned restart. Tables are keyed by a neighbour's position in the session."""

    notes: list[Note] = []
    held: list[Holds] = []
    heard: dict[int, list[Holds]] = {}
    far_ends: dict[int, int] = {}
    withheld: dict[int, list[Route]] = {}


class Steering:
    def __init__(
        self,
        context: Context,
        neighbors: Mapping[Port, Neighbor],
        routes: RouteTable,
        prefixes: PrefixTable,
    ) -> None:
        self._context = context
        self._neighbors = neighbors
        self._routes = routes
        self._prefixes = prefixes
        self.screen = Screen(context, neighbors, routes, prefixes)
        self.families = Families(context, neighbors.keys(), routes, prefixes, self.screen)
        self.origins = Origins(context, neighbors, routes, prefixes)
        self.last_resort = LastResort(context, neighbors, routes)
        self._overflow = Overflow(routes)
        self._seen = -1  # of the prefix table's changes

    def rider(self, state: Message, port: Port) -> Rider | None:
        """What to send along with an `about`, a `route` or a `page`."""
        if isinstance(state, Route):
            return self.origins.held.get(state.destination)
        if isinstance(state, Page):
            return self._prefixes.pages.note(state[:2])
        if isinstance(state, About):
            families = self._neighbors[port].interface.families_to(port.address)
            self.last_resort.levels.tell_again(port)  # an `about` makes them lapse there
            return Carries(sum(FAMILY_BITS[version] for version in families) | KEEPS_LEVELS)
        return None

    def on_route(self, neighbor: Neighbor, route: Route) -> None:
        if route.destination >= FIRST_SHARED:
            self.origins.hear(neighbor.port, route.destination, None)  # unless its rider follows
        self.screen.receive(neighbor, route)

    def on_rider(self, neighbor: Neighbor, rider: Rider) -> None:
        port, levels = neighbor.port, self.last_resort.levels
        if isinstance(rider, Holds):
            self.origins.hear(port, rider.destination, rider)
        elif isinstance(rider, Note):
            self._prefixes.pages.receive_note(rider, neighbor)
        elif isinstance(rider, Level):
            levels.on_level(port, rider)
        elif isinstance(rider, LevelAck):
            levels.on_ack(port, rider)
        else:
            levels.meet(port, bool(rider.families & KEEPS_LEVELS))
            if self.screen.far_ends.get(port) != rider.families:
                self.screen.far_ends[port], self._seen = rider.families, -1
                self.screen.review([d for d in self._routes.guards if d >= FIRST_SHARED])

    def on_port_down(self, port: Port) -> None:
        self.screen.forget(port)
        self.origins.forget(port)
        self.last_resort.levels.forget(port)

    def narrow(self, destination: int, distances: Mapping[Port, int]) -> Mapping[Port, int]:
        """The ways among which a learner may choose."""
        if allowed := self.origins.allowed.get(destination):
            distances = {port: n for port, n in distances.items() if port in allowed} or distances
        if destination >= FIRST_SHARED:  # the loop guard leaves those in doubt on offer
            neighbors = self._neighbors
            sure = {p: n for p, n in distances.items() if not neighbors[p].liveness.is_doubted}
            distances = sure or distances
        return self.last_resort.narrow(destination, distances)

    def amend(self, destination: int, wish: Mapping[Port, float]) -> Mapping[Port, float]:
        """A learner's wish within `max_paths`, and kept to its origin."""
        if (most := self._context.settings.max_paths) and len(wish) > most:
            # Ties go by id, so that the two ends of a flow tend to choose the same way.
            best = sorted(wish, key=lambda port: (-wish[port], port.router, port.interface))
            wish = {port: wish[port] for port in best[:most]}
        if destination in self.origins.allowed:
            return self.origins.keep_to_origin(destination, wish)
        return wish

    def settle(self) -> None:
        """Call it before the routes settle."""
        prefixes, stale = self._prefixes, self._routes.stale
        if self._seen != prefixes.changes:
            self._seen = prefixes.changes
            self.families.update()
            redefined, prefixes.redefined = prefixes.redefined, {}
            self.screen.review(redefined)
            stale.update(redefined)
        if stale:
            self.origins.update([d for d in stale if d >= FIRST_SHARED])

    def tidy(self, reloaded: bool = False) -> None:
        self.families.update()
        self.origins.review_links(reloaded)
        if not reloaded:
            self.last_resort.levels.tidy()
            self._overflow.review()

    def save(self, position: Mapping[Port, int]) -> Saved:
        heard, screen = self.origins.heard, self.screen
        return Saved(
            list(self._prefixes.pages.notes.values()),
            list(self.origins.held.values()),
            {position[port]: list(each.values()) for port, each in heard.items()},
            {position[port]: families for port, families in screen.far_ends.items()},
            {position[port]: list(each.values()) for port, each in screen.withheld.items()},
        )

    def resume(self, saved: Saved, ports: Mapping[int, Port]) -> None:
        """After the guards and the pages."""
        self._prefixes.pages.resume_notes(saved.notes)
        self.families.resume()
        self.origins.held = {holds.destination: holds for holds in saved.held}
        for index, port in ports.items():
            self.origins.heard[port] = {h.destination: h for h in saved.heard.get(index, ())}
            self.screen.withheld[port] = {r.destination: r for r in saved.withheld.get(index, ())}
            if index in saved.far_ends:
                self.screen.far_ends[port] = saved.far_ends[index]
                self.last_resort.levels.meet(port, bool(saved.far_ends[index] & KEEPS_LEVELS))
