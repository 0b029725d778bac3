"""Routes that arrive out of order."""

from random import Random

from protocol.neighbors.overtaking import REMEMBERED, Overtaking
from protocol.wire.messages import About, Route, RouteNote


def route(destination, serial):
    return Route(destination, 1, 8, serial, 0, 0)


def test_an_overtaken_datagram_loses_only_the_routes_that_were_replaced():
    order = Overtaking()
    assert order.news(2, [route(1, 2)]) == [route(1, 2)]
    late = [route(1, 1), route(2, 1), RouteNote(1, 0, 0, 0, 0, 0, ())]
    assert order.news(1, late) == [route(2, 1)]


def test_one_that_cannot_be_judged_must_be_sent_again():
    order = Overtaking(start=5)
    assert order.news(5, [route(1, 5)]) is None
    order.news(8, [route(1, 8)])
    assert order.news(7, [About(1e6, b"adaptive"), route(2, 7)]) is None
    for counter in range(9, 9 + REMEMBERED):
        order.news(counter, [route(3, counter)])
    assert order.news(6, [route(1, 6)]) is None


def test_no_route_ever_goes_back_and_an_acknowledged_one_is_never_missed():
    rng, order, held = Random(0), Overtaking(), {}
    for counter in sorted(range(1, 3000), key=lambda each: each + rng.uniform(0, 20)):
        sent = [route(destination, counter) for destination in rng.sample(range(12), 3)]
        if (news := order.news(counter, sent)) is not None:
            for each in news:
                assert each.serial > held.get(each.destination, 0)
                held[each.destination] = each.serial
            assert all(held[each.destination] >= counter for each in sent)
