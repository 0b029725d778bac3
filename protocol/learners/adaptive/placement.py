"""Giving each large flow a path of its own.

The first router that sees a flow surveys its path and a few others. It moves the flow to where it
and the flows that it meets need the least time for a bit, provided that it gets no less there. As
Economides proposes, a link is thus priced by its connections.
"""

import math
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from ipaddress import ip_address
from itertools import count

from protocol.ids import is_router
from protocol.learners.adaptive.flows import LINGER, LargeFlow, LargeFlows
from protocol.learners.adaptive.prices import REFERENCE, LinkPrice
from protocol.learners.adaptive.quotes import TIE, Paths
from protocol.learners.adaptive.surveys import MAX_STEPS, Place, Step, Survey, SurveyReply
from protocol.node import Flow, Node, Port
from protocol.wire.codec import MAX_COST

BRANCHES = 8  # paths in one survey, besides the flow's own
DETOUR = 8.0  # idle hops by which a flow's path may be dearer than the best
CHANCE = 0.6  # of acting on a survey, lest flows that collide all move to the same place
SIDEWAYS = 5  # moves of one flow, after which it moves only for a gain, and ever more seldom
SETTLING = 1.0  # seconds in which a flow must appear on its new path, and at most between surveys


@dataclass(slots=True)
class _Search:
    """For a better path for one flow."""

    next_at: float = 0.0
    pause: float = 0.0  # between surveys; it grows while they find nothing
    present: tuple[SurveyReply, float] | None = None  # with the time of its arrival
    others: list[SurveyReply] = field(default_factory=list)
    is_hindered: bool = False  # by the last survey, so that other paths are worth a look
    moves: int = 0


class Placement:
    """`paths` gives a destination's, if it can be reached."""

    def __init__(
        self,
        node: Node,
        links: Mapping[Port, LinkPrice],
        flows: LargeFlows,
        paths: Callable[[int], Paths | None],
    ) -> None:
        self._node, self._links, self._flows, self._paths = node, links, flows, paths
        self._searches: dict[int, _Search] = {}  # by tag
        self._numbers: dict[Port, int] = {}
        self._counter = count()

    def forget(self, port: Port) -> None:
        self._numbers.pop(port, None)
        for large in list(self._flows.known.values()):
            if port in (large.port, large.wanted):
                self._flows.forget(large)

    def run(self) -> None:
        """One round."""
        node, known = self._node, self._flows.known.values()
        self._searches = {
            each.tag: self._searches.get(each.tag) or self._new_search(each) for each in known
        }
        for large in node.rng.sample(list(known), len(known)):
            search = self._searches[large.tag]
            if search.present and node.now > search.present[1] + 0.1:  # for the other replies
                self._decide(large, search, search.present[0])
            is_steady = large.tag in self._flows.active and not large.wanted
            if is_steady and node.now >= search.next_at:
                search.next_at = node.now + SETTLING + search.pause  # in case no reply comes
                self._begin_survey(large, search.is_hindered)
            self._pin(large)

    def on_survey(self, arrival: Port, survey: Survey) -> None:
        node, route = self._node, survey.route
        if not 0 < len(route) < MAX_STEPS:
            return
        if not survey.branches and (search := self._searches.get(survey.tag)):
            # A router further upstream has more paths to choose from.
            search.next_at, search.present, search.others = node.now + 2 * LINGER, None, []
        if node.is_local(survey.destination):
            reply = SurveyReply(survey.tag, not survey.branches, len(route) - 1, 0, 0, 0, 0, route)
            node.send(arrival, reply, urgent=True)
        elif paths := self._paths(survey.destination):
            passed = {Step.of(step).router for step in route}
            idle = {port: cost for port, cost in paths.idle.items() if port.router not in passed}
            limit = min(idle.values(), default=0.0) + TIE * paths.hop
            ports = [port for port, cost in idle.items() if cost <= min(limit, survey.budget)]
            if not survey.branches and (large := self._flows.active.get(survey.tag)):
                ports = [large.port]
            self._forward(survey, self._number(arrival), ports)

    def on_reply(self, reply: SurveyReply) -> None:
        step = Step.of(reply.route[reply.place]) if reply.place < len(reply.route) else None
        if not (step and step.router == self._node.id and (port := self._port(step.departure))):
            return
        link, others = self._links[port], self._flows.count(port, besides=reply.tag)
        room = self._flows.room(port, is_own=bool(reply.is_present))
        reply = reply._replace(
            place=max(reply.place - 1, 0),
            is_full=reply.is_full or port.utilisation > 0.85,
            idle=min(reply.idle + link.idle, MAX_COST),
            crowd=min(reply.crowd + link.unit * others, MAX_COST),
            pace=max(reply.pace, link.unit * (others + 1) / room),
        )
        if step.arrival and (back := self._port(step.arrival)):
            self._node.send(back, reply, urgent=True)
        elif not step.arrival and (search := self._searches.get(reply.tag)):
            if reply.is_present:
                search.present = reply, self._node.now
            elif len(search.others) < BRANCHES:
                search.others.append(reply)

    def on_place(self, place: Place) -> None:
        size, step = place.address_size, Step.of(place.route[0] if place.route else 0)
        if (
            size in (4, 16)
            and step.router == self._node.id
            and (port := self._port(step.departure))
        ):
            flow = Flow(place.source[:size], place.target[:size], *place[3:6])
            self._flows.send_to(flow, port, SETTLING)
            if large := self._flows.known.get(flow):
                self._pin(large)
                if step.arrival:
                    self._searches[large.tag] = _Search(self._node.now + 2 * LINGER)
            if place.route[1:]:
                self._node.send(port, place._replace(route=place.route[1:]), urgent=True)

    def _new_search(self, large: LargeFlow) -> _Search:
        """Most flows end before a move could help. One from another router is left to that one."""
        node = self._node
        origin = node.locate(ip_address(large.flow.source))
        is_transit = origin is not None and origin != node.id and is_router(origin)
        return _Search(node.now + SETTLING / 3 + LINGER * is_transit)

    def _begin_survey(self, large: LargeFlow, branch: bool) -> None:
        if paths := self._paths(large.destination):
            survey = Survey(large.destination, large.tag, 0, MAX_COST, ())
            self._forward(survey, 0, [large.port])
            if not branch:
                return
            budget = min(
                min(paths.idle.values()) + DETOUR * max(paths.narrowest.values()), MAX_COST
            )
            self._forward(survey._replace(branches=BRANCHES, budget=budget), 0, _usable(paths))

    def _forward(self, survey: Survey, arrival: int, ports: list[Port]) -> None:
        """The branches are shared among the ports, and the emptiest come first."""
        node = self._node
        node.rng.shuffle(ports)
        ports.sort(key=lambda port: self._flows.count(port, besides=survey.tag))
        del ports[max(survey.branches, 1) :]
        for port in ports:
            step = Step(node.id, arrival, self._number(port))
            onward = survey._replace(
                branches=survey.branches // len(ports),
                budget=max(survey.budget - self._links[port].idle, 0.0),
                route=(*survey.route, step.packed),
            )
            node.send(port, onward, urgent=True)

    def _decide(self, large: LargeFlow, search: _Search, here: SurveyReply) -> None:
        node, search.present = self._node, None
        better = _better(here, search.others, large.rate, self._sideways(large, search))
        was_hindered, search.is_hindered = search.is_hindered, self._is_hindered(large, here)
        is_news = bool(better) or search.is_hindered > was_hindered
        search.pause = 0.0 if is_news else min(2 * search.pause + 0.1, SETTLING)
        search.others = []
        if better and node.rng.random() < CHANCE:
            route, flow = node.rng.choice(better).route, large.flow
            self.on_place(Place(len(flow.source), *flow, route))
            search.moves += 1
            search.pause = min(max(search.moves - SIDEWAYS, 0) ** 2 / 2, 30.0)
            for other in self._searches.values():  # what they found may have just been taken
                if other.present:
                    other.next_at, other.present, other.others = node.now, None, []
        search.next_at = node.now + search.pause

    def _sideways(self, large: LargeFlow, search: _Search) -> set[int]:
        """The numbers of the ports by which it may move without a gain.

        Joining another flow to the same destination makes no room: that one has no other choices.
        """
        taken = {
            each.wanted or each.port
            for each in self._flows.active.values()
            if each.destination == large.destination and each is not large
        }
        numbers = self._numbers if search.moves < SIDEWAYS else {}
        return {number for port, number in numbers.items() if port not in taken}

    def _is_hindered(self, large: LargeFlow, here: SurveyReply) -> bool:
        """Whether any other path could be better, if it were empty."""
        paths = self._paths(large.destination)
        return paths is not None and (
            here.idle > min(paths.idle.values()) + 2 * TIE * paths.hop
            or (bool(here.is_full) and here.pace * (1 - TIE) > min(paths.narrowest.values()))
        )

    def _pin(self, large: LargeFlow) -> None:
        paths = self._paths(large.destination)
        usable = _usable(paths) if paths else []
        ports = [port for port in (large.wanted, large.port) if port and port in usable]
        self._node.pin(large.flow, large.destination, *ports)

    def _number(self, port: Port) -> int:
        if port not in self._numbers:
            self._numbers[port] = next(self._counter) % 0xFFFF + 1
        return self._numbers[port]

    def _port(self, number: int) -> Port | None:
        return next((port for port, each in self._numbers.items() if each == number), None)


def _better(
    here: SurveyReply, others: list[SurveyReply], rate: float, sideways: Container[int]
) -> list[SurveyReply]:
    """The best of the paths that are worth a move."""
    # A flow that its own ends limit needs no more than it has, and gains only by a shorter path.
    needs = here.pace if here.is_full else max(here.pace, REFERENCE / (1.5 * rate + 1))
    hop = here.idle / len(here.route)
    rated: dict[tuple[float, float], list[SurveyReply]] = {}
    for there in others:
        gain = (here.crowd + here.pace - there.crowd - there.pace) / here.pace
        longer = (there.idle - here.idle) / hop
        if there.route == here.route or there.pace > (1 + TIE / 4) * needs or gain < -TIE / 2:
            continue
        # A move that gains nothing itself may make room for one that does.
        may_shift = Step.of(there.route[0]).departure in sideways
        is_shift = may_shift and here.crowd > TIE * here.pace and longer < TIE
        if longer < -2 * TIE or (here.is_full and (gain > TIE or is_shift)):
            rated.setdefault((round(gain, 1), -math.floor(longer + 0.5)), []).append(there)
    return rated[max(rated)] if rated else []


def _usable(paths: Paths) -> list[Port]:
    """Those that are neither lossy nor far too long."""
    best = min(paths.idle.values())
    return [p for p, idle in paths.idle.items() if idle <= best + DETOUR * paths.narrowest[p]]
