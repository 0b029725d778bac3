"""Discovery, liveness, authentication and damping."""

from dataclasses import replace

import pytest

from protocol.settings import Limits
from protocol.wire.codec import Header, decode_header, encode, encode_blocks
from protocol.wire.messages import Hello, Probe
from tests.protocol.wire_pair import Tapped

OLD, NEW = b"the old key of this test", b"the new key of this test"


def reconfigure(sim, name, **changes):
    with sim.acting(name) as router:
        router.configure(replace(router.context.settings, **changes))


def losses(sim):
    return sum(sum(sim.counters(name).neighbor_losses.values()) for name in sim.routers)


def test_a_silent_neighbour_is_doubted_after_three_hellos_and_goes_a_second_later():
    sim = Tapped(hello=0.05)
    sim.blackhole("r0", "r1")
    sim.run(0.095)
    assert not sim.neighbor("r0", "r1").liveness.is_doubted
    sim.run(0.06)
    assert sim.neighbor("r0", "r1").liveness.is_doubted
    sim.run(0.94)
    assert sim.neighbor("r0", "r1")
    sim.run(0.06)
    assert not sim.neighbor("r0", "r1")
    assert sim.counters("r0").neighbor_losses == {"timeout": 1}


def test_a_link_that_works_one_way_has_no_neighbours_at_either_end():
    sim = Tapped(hello=0.05)
    sim.blackhole("r0", "r1", both=False)
    sim.run(1.2)
    for _ in range(50):
        assert not sim.neighbor("r0", "r1")
        assert not sim.neighbor("r1", "r0")
        sim.run(0.1)
    sim.link_up("r0", "r1")
    sim.run(0.5)
    assert not sim.unreachable_pairs()


def test_routers_with_different_timers_keep_each_other():
    sim = Tapped()
    reconfigure(sim, "r1", hello=2.0)
    sim.run(20)
    assert losses(sim) == 0


def test_a_flood_that_shares_the_queue_kills_no_neighbour():
    sim = Tapped()
    sim.set_demands({("r0", "r2"): 15e6})
    sim.run(30)
    assert sim.flow.loss > 0.5
    assert losses(sim) == 0


def test_a_lossy_link_keeps_its_neighbour():
    sim = Tapped()
    sim.degrade("r0", "r1", loss=0.2)
    sim.run(60)
    assert losses(sim) == 0


def test_a_stall_of_the_whole_machine_is_nobodys_fault():
    sim = Tapped()
    for host in sim.hosts.values():
        host.clock_offset += 5.0
    sim.run(2)
    assert losses(sim) == 0
    assert sim.counters("r0").late_timers == 1


def test_delay_is_measured_without_a_shared_clock_and_without_the_queue():
    sim = Tapped()
    sim.degrade("r0", "r1", delay=0.02)
    sim.run(12)
    sim.set_demands({("r0", "r1"): 7.5e6})
    sim.run(10)
    port = sim.neighbor("r0", "r1").port
    assert port.delay == pytest.approx(0.02, abs=0.002)
    assert port.queue_delay == pytest.approx(0.12, abs=0.02)
    assert port.utilisation > 1.2


def test_a_flapping_link_rests_and_then_returns():
    sim = Tapped("ring:4")
    for _ in range(60):
        sim.link_down("r0", "r1")
        sim.run(0.5)
        sim.link_up("r0", "r1")
        sim.run(0.5)
    assert sim.counters("r0").neighbor_losses["link_down"] < 15
    assert not sim.neighbor("r0", "r1")
    assert not sim.unreachable_pairs()
    sim.run(18)
    assert sim.next_hops("r0", "r1") == {"r1": 1.0}


@pytest.mark.parametrize(("keys", "reason"), [((), "unauthenticated"), ((NEW,), "bad_key")])
def test_a_router_without_the_key_is_shut_out(keys, reason):
    sim = Tapped(keys=(OLD,))
    reconfigure(sim, "r0", keys=keys)
    sim.run(3)
    assert not sim.neighbor("r1", "r0")
    assert sim.neighbor("r1", "r2")
    assert sim.counters("r1").dropped[reason] > 0


def test_keys_rotate_without_losing_a_datagram():
    sim = Tapped(keys=(OLD,))
    for keys in ((OLD, NEW), (NEW, OLD), (NEW,)):
        for name in sim.routers:
            reconfigure(sim, name, keys=keys)
            sim.run(0.3)
    assert losses(sim) == 0
    assert not any(sim.counters(name).dropped for name in sim.routers)


def test_replaying_all_that_was_ever_sent_disturbs_no_session():
    sim = Tapped(keys=(OLD,))
    sim.link_down("r0", "r1")
    sim.link_up("r0", "r1")
    sim.run(1)
    session, before = sim.neighbor("r1", "r0"), losses(sim)
    for _, receiver, datagram in list(sim.recorded):
        sim.inject(receiver, datagram.interface, datagram.source, datagram.data)
        sim.run(0.005)
    sim.run(1)
    assert sim.neighbor("r1", "r0") is session
    assert losses(sim) == before
    assert sim.counters("r1").dropped["replay"] > 10


def test_a_datagram_overtaken_by_the_first_of_its_session_is_not_called_a_replay():
    class Reordering(Tapped):
        def _transmit(self, wire, datagram):
            header, _ = decode_header(datagram.data)
            if header.counter == 1:
                late.append((wire.receiver.name, datagram))
            elif header.token or wire.sender.name == "r0":  # so that only one begins the handshake
                super()._transmit(wire, datagram)

    late = []
    sim = Reordering("line:2")
    for name, datagram in late:
        sim.inject(name, datagram.interface, datagram.source, datagram.data)
    assert sim.neighbor("r0", "r1")
    assert {*sim.counters("r0").dropped, *sim.counters("r1").dropped} == {"no_session"}


def test_a_recording_cannot_stand_in_for_a_dead_router_after_our_restart():
    sim = Tapped(keys=(OLD,))
    recording = [datagram for *ends, datagram in sim.recorded if ends == ["r0", "r1"]]
    sim.kill("r0")
    sim.kill("r1")
    sim.restart("r1")
    sim.run(1)
    for datagram in recording:
        sim.inject("r1", datagram.interface, datagram.source, datagram.data)
        assert not sim.neighbor("r1", "r0")


def test_a_signature_holds_for_one_source_address_only():
    sim = Tapped(keys=(OLD,))
    _, receiver, datagram = sim.recorded[0]
    sim.inject(receiver, datagram.interface, "fe80::bad", datagram.data)
    assert sim.counters(receiver).dropped == {"bad_key": 1}


def test_a_crowd_of_strangers_takes_bounded_room_and_spares_the_neighbour():
    sim = Tapped()
    (body,) = encode_blocks([Hello(0, 50, 150)], 100)
    for n in range(1, 3000):
        sim.inject("r1", "eth0", f"fe80::1:{n:x}", encode(Header(n, 0, 0, 0), body))
        sim.run(0.001)
    dropped = sim.counters("r1").dropped
    assert dropped["rate_limit"] + dropped["neighbor_limit"] > 2800
    assert losses(sim) == 0


def test_neighbours_beyond_the_limit_are_refused_and_reported():
    sim = Tapped(limits=Limits(neighbors=1))
    assert len(sim.routers["r1"].ports) == 1
    assert "limits.neighbors (1)" in sim.notices["r1", "neighbor_limit"].text


def test_a_neighbour_that_talks_too_fast_is_not_listened_to_and_stays():
    sim = Tapped("line:2", limits=Limits(message_rate=100))
    before = sim.counters("r1").received[Probe]
    for _ in range(1000):
        sim.say("r0", "r1", Probe(1))
        sim.run(0.001)
    assert sim.counters("r1").received[Probe] - before <= 200
    assert losses(sim) == 0
