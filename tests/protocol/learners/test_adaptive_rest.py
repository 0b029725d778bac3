"""An idle network comes to rest soon after a change, and leaves the CPU to the next repair."""

from dataclasses import replace
from random import Random

from protocol.learners.adaptive.quotes import Quote
from tests.protocol.learners.lone_node import FAR, LoneNode
from tests.protocol.simulated import network, running


def writes_during(sim, seconds):
    def total():
        return sum(host.writes for host in sim.hosts.values())

    before = total()
    sim.run(seconds)
    return total() - before


def test_an_idle_network_with_unequal_delays_stops_writing_routes():
    rng, topology = Random(0), network("irregular-grid")
    links = [replace(link, delay=rng.uniform(0, 0.02)) for link in topology.links]
    sim = running(replace(topology, links=tuple(links)), 6)
    assert writes_during(sim, 2) == 0
    sim.link_down(links[0].a, links[0].b)
    assert writes_during(sim, 3) > 0
    assert writes_during(sim, 2) == 0


def test_a_quote_grows_with_its_senders_distance():
    quote = Quote(1, value=10.0, idle=4.0, narrowest=1.0, overrun=0, hops=2)
    assert quote.at(3)[1:3] == (12.0, 6.0)
    assert quote.at(1) == quote.at(2) == quote
    detour = quote._replace(hops=0)
    assert detour.at(3) == detour


def test_a_quote_from_before_a_destination_was_lost_is_corrected():
    node = LoneNode("adaptive", neighbours=1)
    for port in node.ports:
        port.capacity, port.reverse_capacity, port.delay, port.reports = 1e6, 1e6, 0.0, True
        node.learner.on_message(port, Quote(FAR, 9000.0, 9000.0, 1000.0, 0))

    def quoted():
        node.tick()
        return {round(sent[3]) for sent in node.take() if sent[1:3] == (Quote, FAR)}

    assert quoted() == {10_000}
    node.learner.on_destination_lost(FAR)
    assert quoted() == {2000}  # just what a neighbour that had heard nothing would assume
