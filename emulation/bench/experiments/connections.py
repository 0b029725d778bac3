"""A few endless TCP transfers between hosts: what they get, and whether they keep their paths."""

import math
import random
import socket
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import pairwise
from statistics import fmean

from emulation.bench import networks
from emulation.bench.experiments.udp import time_to_stay_below
from emulation.bench.results import Points
from emulation.bench.trial import Figures, Settings, Trial
from emulation.errors import LabError
from emulation.lab import Counters
from emulation.measure.flow_paths import POLL, PathMeter
from emulation.topology import Topology, adjust
from emulation.topology.optimum import optimum
from emulation.traffic import UdpLoad
from emulation.traffic.flows import Pair
from emulation.traffic.tcp import PAYLOAD_SHARE, LongTransfers

_CALLS, _CALL_PACKETS_PER_SECOND, _CALL_FRAME = 10, 50, 214  # G.711 in RTP
_DIRECT_DELAY, _OTHER_DELAY = 0.010, 0.020
_FULL = 0.95
_TCP_HEADERS = 66  # bytes, with Ethernet, IPv4 and timestamps


@dataclass(frozen=True)
class _Workload:
    """Pairs are of routers. The first is the one whose detours count, and that has the calls."""

    topology: Topology
    pairs: Sequence[Pair]
    warm_up: float = 2.0
    length: float = 20.0  # of the measurement, with the usual `--window`
    congestion: str = "cubic"
    limits: Mapping[Pair, float] = field(default_factory=dict)
    has_calls: bool = False


@dataclass(frozen=True)
class _Outcome:
    figures: Figures
    goodputs: list[float]  # of each transfer, after the warm-up
    arriving: Points  # bit/s of frames to the first pair's host, in each second from the start
    warm_up: float


def transfer(trial: Trial) -> Figures:
    """One CUBIC transfer between the pair with the largest demand, measured from 2 to 22 s."""
    return _run(trial, _lone(trial)).figures


def transfer_bbr(trial: Trial) -> Figures:
    """As `transfer`, with BBR."""
    return _run(trial, replace(_lone(trial), congestion="bbr")).figures


def gigabit(trial: Trial) -> Figures:
    """One transfer with offloads on and no added delay, measured from 2 to 10 s."""
    topology = adjust.with_offloads(trial.job.topology)
    return _run(trial, _Workload(topology, [networks.main_pair(topology)], length=8.0)).figures


def calls(trial: Trial) -> Figures:
    """As `transfer`, beside ten voice calls that each send 50 frames of 214 bytes a second."""
    return _run(trial, replace(_lone(trial), has_calls=True)).figures


def lan(trial: Trial) -> Figures:
    """One transfer, measured from 2 to 22 s, while two other routers fill half a link."""
    topology = trial.job.topology
    pair = networks.main_pair(topology)
    others = [router for router in topology.routers if router not in pair]
    if len(others) < 2:
        raise LabError("this experiment needs four routers, two for each transfer")
    beside, half = (others[0], others[1]), min(link.rate for link in topology.links) / 2
    return _run(trial, _Workload(topology, [pair, beside], limits={beside: half})).figures


def parallel(trial: Trial) -> Figures:
    """One transfer for each link of the source.

    What reaches the host from 5 to 25 s is given as a share of the most that all paths can carry,
    with the time from which every second has 95% of it.
    """
    topology = trial.job.topology
    pair = networks.main_pair(topology)
    outcome = _run(trial, _Workload(topology, [pair] * networks.degree(topology, pair[0]), 5.0))
    most = optimum(topology, {pair: 1.0})
    shares = trial.series["share by time"] = [(at, rate / most) for at, rate in outcome.arriving]
    late = [share for at, share in shares if at >= math.floor(outcome.warm_up)]
    missing = [(at, 1 - share) for at, share in shares]
    figures = outcome.figures | {"filled": fmean(late), "filled_least": min(late)}
    return figures | time_to_stay_below("filled_after", missing, 0.0, 1 - _FULL)


def fat_tree(trial: Trial) -> Figures:
    """Each edge router sends and receives one transfer for each of its links.

    The seed picks its partners in other pods. The figures are the mean and the slowest transfer's
    share of one link, from 8 to 15 s.
    """
    topology, draw = trial.job.topology, random.Random(trial.job.seed)
    rounds = networks.degree(topology, networks.main_pair(topology)[0])
    pairs = [pair for _ in range(rounds) for pair in networks.permutation(topology, draw)]
    outcome = _run(trial, _Workload(topology, pairs, warm_up=8.0, length=7.0))
    link = min(link.rate for link in topology.links) * PAYLOAD_SHARE[4]
    shares = [goodput / link for goodput in outcome.goodputs]
    return outcome.figures | {"share": fmean(shares), "share_least": min(shares)}


def _lone(trial: Trial) -> _Workload:
    """Paths of unlike delay make a move cost something, since packets then overtake others.

    So if no link has a delay, the direct one gets 10 ms and the others 20 ms.
    """
    topology = trial.job.topology
    pair = networks.main_pair(topology)
    if not any(link.delay for link in topology.links):
        links = tuple(
            replace(link, delay=_DIRECT_DELAY if {link.a, link.b} == {*pair} else _OTHER_DELAY)
            for link in topology.links
        )
        topology = replace(topology, links=links)
    return _Workload(topology, [pair])


def _run(trial: Trial, work: _Workload) -> _Outcome:
    trial.build_afresh(adjust.with_hosts(work.topology))
    lab, host, seed = trial.lab, networks.hosts(trial.lab.topology), trial.job.seed
    pairs = [(host[a], host[b]) for a, b in work.pairs]
    limits = {(host[a], host[b]): rate for (a, b), rate in work.limits.items()}
    warm_up = trial.at_most(work.warm_up)
    length = max(work.length * trial.settings.window / Settings().window, 1.0)
    with ExitStack() as stack:
        paths = stack.enter_context(PathMeter(lab))
        voice = stack.enter_context(_calls(trial, pairs[0])) if work.has_calls else None
        load = LongTransfers(lab, pairs, limits=limits, congestion=work.congestion, seed=seed)
        stack.enter_context(load)
        access = lab.lans[pairs[0][1]].link
        arrived: list[tuple[float, float]] = []  # times, and the bytes on that link by then

        def watch(until: float) -> tuple[float, list[int]]:
            while True:
                if load.now() >= len(arrived):
                    ways = lab.link_counters(access=True)[access]
                    arrived.append((load.now(), max(map(_as_full_frames, ways))))
                if load.now() >= until:
                    return load.now(), load.received()
                trial.sleep(POLL - load.now() % POLL)
                paths.poll()

        began, before = watch(warm_up)
        with trial.measuring():
            ended, after = watch(warm_up + length)
        goodputs = [(b - a) * 8 / (ended - began) for a, b in zip(before, after, strict=True)]
        figures = {"goodput": goodputs[0], "retransmits": load.totals().retransmitted}
        figures |= _path_figures(work, paths, pairs[0])
        if voice:
            offset = load.started - voice.started
            totals = voice.settled(began + offset, ended + offset)
            trial.check_generator(totals)
            figures |= {"loss": totals.loss, "delay": totals.mean_delay}
            figures["trip_most"] = totals.max_delay
    rates = [(b - a) * 8 / (end - start) for (start, a), (end, b) in pairwise(arrived)]
    return _Outcome(figures, goodputs, [(float(n), rate) for n, rate in enumerate(rates)], warm_up)


def _as_full_frames(counters: Counters) -> float:
    """Bytes of TCP over IPv4, as a shaper counts them.

    With offloads, an interface counts one set of headers for up to 64 kB.
    """
    return (counters.bytes - counters.packets * _TCP_HEADERS) / PAYLOAD_SHARE[4]


def _calls(trial: Trial, pair: Pair) -> UdpLoad:
    demands = {pair: _CALLS * _CALL_PACKETS_PER_SECOND * _CALL_FRAME * 8}
    return UdpLoad(trial.lab, demands, flows=_CALLS, seed=trial.job.seed, frame_bytes=_CALL_FRAME)


def _path_figures(work: _Workload, paths: PathMeter, hosts: Pair) -> Figures:
    """Path changes, and the share of packets that take more hops than they must.

    Paths come from a sample of the packets that arrive at each router. Four times a second, each
    hop of a flow is taken to be the link that carried most of its samples, and the hop that changed
    most often gives the count. A shorter excursion may go unseen. Like retransmits, changes count
    from a flow's start.
    """
    if not (lengths := paths.lengths(*hosts)):
        raise LabError(f"no data went from {hosts[0]} to {hosts[1]}")
    source, destination = work.pairs[0]
    shortest = networks.hop_counts(work.topology)[source][destination]
    figures = {"detoured": 1 - lengths[round(shortest)] / lengths.total()}
    for name, protocol in (("moves", socket.IPPROTO_TCP), ("call_moves", socket.IPPROTO_UDP)):
        if (changes := paths.most_changes(protocol)) is not None:
            figures[name] = changes
    return figures
