"""Routers with one interface each: on a switch, and on a radio channel as they move."""

import math
import random
import time
from collections.abc import Callable, Iterable
from statistics import fmean

from emulation.bench import networks
from emulation.bench.experiments import resting
from emulation.bench.movement import Field, Pair
from emulation.bench.trial import Figures, Trial
from emulation.errors import LabError
from emulation.lab import Lab
from emulation.lab.peers import PEERS, Ospf
from emulation.measure.machine import CpuWatch
from emulation.measure.meters import ProcessMeter, SentMeter
from emulation.traffic.pings import PATIENCE, Pings

PINGS_PER_SECOND = 30
_WINDOWS_BETWEEN_MOVES = 1.2
_FIRST_SECONDS = ("answered_1", "answered_2", "answered_3")
_LOAD_WORD, _IF_EQUAL, _RETURN = 0x20, 0x15, 0x06  # classic BPF
_END_OF_SOURCE_MAC, _PASS, _DROP = 8, 0, 2


def idle(trial: Trial) -> Figures:
    """As `resting.idle`. A network that is not a single LAN only gives the number of routers."""
    lab = trial.build(topology=networks.as_lan(trial.job.topology))
    resting.come_to_rest(trial)
    with SentMeter(lab) as sent, trial.measuring():
        daemons = ProcessMeter(lab)
        trial.sleep(trial.settings.window)
        return daemons.figures() | sent.figures()


def mobility(trial: Trial) -> Figures:
    """Routers move, as in meshnet-lab, while 30 pings a second go between random connected pairs.

    They stand at random in a square, 50 to the km², and the closest pairs hear each other: 75 pairs
    for 25 routers. Every 1.2 windows each moves 60 m, `--shifts` times over. There is no
    interference, and no loss within range. The figures are the shares of pings that are answered
    within 1 s, by the second after a move in which they were sent. A seed gives every daemon the
    same moves and pings.
    """
    if (peer := PEERS.get(trial.job.daemon)) and issubclass(peer, Ospf):
        raise LabError("OSPF needs all routers of a LAN to hear each other; compare with babeld")
    lab = trial.build(topology=networks.as_lan(trial.job.topology), start=False)
    field = Field(lab.routers, random.Random(trial.job.seed))
    set_range(lab, field.links())
    resting.await_delivery(trial, field.connected_pairs(), after_starting=lab.routers)
    resting.come_to_rest(trial)
    trial.cpu = CpuWatch()
    with Pings(lab) as pings, SentMeter(lab) as sent, trial.measuring():
        daemons = ProcessMeter(lab)

        def wait(until: float) -> None:
            trial.sleep(until - time.monotonic())
            pings.collect()
            sent.poll()

        by_second, cuts = _move_and_ping(trial, field, pings, wait)
        figures = daemons.figures() | sent.figures() | {"cut": fmean(cuts)}
        for _ in range(PINGS_PER_SECOND):
            wait(time.monotonic() + PATIENCE / PINGS_PER_SECOND)
    shares = [fmean(number in pings.answered for number in second) for second in by_second]
    trial.series["loss by time"] = [(float(n), 1 - share) for n, share in enumerate(shares, 1)]
    if later := shares[len(_FIRST_SECONDS) :]:
        figures |= {"answered_later": fmean(later), "answered_least": min(later)}
    return figures | dict(zip(_FIRST_SECONDS, shares, strict=False))


def _move_and_ping(
    trial: Trial, field: Field, pings: Pings, wait: Callable[[float], None]
) -> tuple[list[list[int]], list[int]]:
    """The pings that were sent in each second after a move, and the links that each move cut."""
    draw = random.Random(f"{trial.job.seed} pings")
    seconds = math.floor(_WINDOWS_BETWEEN_MOVES * trial.settings.window)
    by_second: list[list[int]] = [[] for _ in range(seconds)]
    cuts = []
    for _ in range(trial.settings.shifts):
        before = set(field.links())
        field.move()
        links, pairs = field.links(), field.connected_pairs()
        cuts.append(len(before.difference(links)))
        set_range(trial.lab, links)
        moved = time.monotonic()
        for count in range(seconds * PINGS_PER_SECOND):
            by_second[count // PINGS_PER_SECOND].append(pings.send(*draw.choice(pairs)))
            wait(moved + (count + 1) / PINGS_PER_SECOND)
    return by_second, cuts


def set_range(lab: Lab, links: Iterable[Pair]) -> None:
    """Have the switch pass each router only its linked neighbours' frames. No carrier changes."""
    (switch,) = lab.switches
    own = {end.router: end for end in lab.ends if end.router in lab.routers}
    programs = {router: [(_LOAD_WORD, 0, 0, _END_OF_SOURCE_MAC)] for router in own}
    for a, b in links:
        for sender, receiver in ((a, b), (b, a)):
            mac = int(own[sender].mac.replace(":", "")[-8:], 16)
            programs[receiver] += [(_IF_EQUAL, 0, 1, mac), (_RETURN, 0, 0, _PASS)]
    commands = []
    for router, program in programs.items():
        steps = [" ".join(map(str, step)) for step in (*program, (_RETURN, 0, 0, _DROP))]
        port = lab.ends[own[router].opposite].interface
        commands += [
            f"qdisc replace dev {port} clsact",
            f"filter replace dev {port} egress pref 1 protocol all handle 1 "
            f"bpf bytecode '{len(steps)},{','.join(steps)}' direct-action",
        ]
    lab.exec(switch, ["tc", "-batch", "-"], input="\n".join(commands) + "\n", check=True)
