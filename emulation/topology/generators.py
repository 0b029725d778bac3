"""Synthetic topologies. Most name their routers r0, r1, ... Links have the default settings."""

import itertools
import math
import random
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from emulation.errors import InputError
from emulation.topology.model import MAX_ROUTERS, Link, Topology
from emulation.topology.small_networks import detour, uplinks

_Point = tuple[float, float]

# What the 6x6 grid of Boyan and Littman lacks. Its halves meet only at 20-21 and 32-33.
_IRREGULAR_GAPS = {
    (2, 3), (8, 9), (14, 15), (24, 25), (25, 31), (26, 27), (26, 32), (27, 33), (28, 29), (28, 34),
}  # fmt: skip
_WAXMAN_REACH = 0.15  # the distance, in the unit square, at which a link is e times less likely


def line(size: int) -> Topology:
    _check("a line's size", size, 1, MAX_ROUTERS)
    return _numbered(f"line-{size}", _grid_points(1, size), _grid_pairs(1, size))


def ring(size: int) -> Topology:
    _check("a ring's size", size, 3, MAX_ROUTERS)
    pairs = [(index, (index + 1) % size) for index in range(size)]
    return _numbered(f"ring-{size}", _circle_points(size), pairs)


def lan(size: int) -> Topology:
    """Routers with one interface each, on the switch s0."""
    _check("a LAN's size", size, 2, 500)
    apart = _numbered(f"lan-{size}", _circle_points(size), ())
    links = tuple(Link(router, "s0") for router in apart.routers)
    positions = {**apart.positions, "s0": (0.0, 0.0)}
    return replace(apart, links=links, positions=positions, switches=("s0",))


def fat_tree(ports: int) -> Topology:
    """Hedera's network, without its hosts. Traffic goes between edge routers of different pods."""
    _check("a fat tree's K", ports, 2, 32)
    if ports % 2:
        raise InputError(f"a fat tree's K must be even, not {ports}")
    half = ports // 2
    places = list(itertools.product(range(ports), range(half)))  # a pod, and a number within it
    layers = (
        [f"core{number}" for number in range(half * half)],
        [f"agg{pod}-{number}" for pod, number in places],
        [f"edge{pod}-{number}" for pod, number in places],
    )
    links = [
        Link(f"agg{pod}-{number}", other)
        for pod, number in places
        for port in range(half)
        for other in (f"core{number * half + port}", f"edge{pod}-{port}")
    ]
    positions = {
        name: ((index + 0.5) / len(layer), -depth / 4)
        for depth, layer in enumerate(layers)
        for index, name in enumerate(layer)
    }
    demands = {
        (f"edge{pod}-{number}", f"edge{other_pod}-{other}"): 1.0
        for (pod, number), (other_pod, other) in itertools.permutations(places, 2)
        if pod != other_pod
    }
    return Topology(f"fattree-{ports}", (*positions,), (*links,), demands, positions=positions)


def grid(rows: int, columns: int) -> Topology:
    """Routers are numbered by rows."""
    _check("a grid's size", rows * columns, 1, MAX_ROUTERS)
    points = _grid_points(rows, columns)
    return _numbered(f"grid-{rows}x{columns}", points, _grid_pairs(rows, columns))


def irregular_grid() -> Topology:
    """The 36 routers and 50 links of the Q-routing paper."""
    pairs = [pair for pair in _grid_pairs(6, 6) if pair not in _IRREGULAR_GAPS]
    return _numbered("irregular-grid", _grid_points(6, 6), pairs)


def hypercube(dimensions: int) -> Topology:
    _check("a hypercube's dimension", dimensions, 1, 12)
    corners = range(1 << dimensions)
    axes = range(dimensions)
    pairs = [(a, a | 1 << axis) for a in corners for axis in axes if not a >> axis & 1]
    # Axes fan out at unequal lengths, so that no two corners are drawn on top of each other.
    turns = [(1.3**axis, math.pi * axis / dimensions) for axis in axes]
    steps = [complex(size * math.cos(angle), size * math.sin(angle)) for size, angle in turns]
    sums = [sum((steps[axis] for axis in axes if a >> axis & 1), 0j) for a in corners]
    return _numbered(f"hypercube-{dimensions}", [(z.real, z.imag) for z in sums], pairs)


def waxman(size: int, seed: int = 0, links_per_router: int = 2) -> Topology:
    """Routers scattered on a square, each joined to earlier ones with a bias for the near ones.

    Growing the network one router at a time, as BRITE does, keeps it connected.
    """
    _check("a Waxman network's size", size, 2, 5000)
    generator = random.Random(seed)
    points = [(generator.random(), generator.random()) for _ in range(size)]
    pairs = []
    for new, point in enumerate(points):
        weights = [math.exp(-math.dist(point, other) / _WAXMAN_REACH) for other in points[:new]]
        for _ in range(min(links_per_router, new)):
            (chosen,) = generator.choices(range(new), weights)
            weights[chosen] = 0.0
            pairs.append((chosen, new))
    return _numbered(f"waxman-{size}-{seed}", points, pairs)


_NUMBER = "([0-9]{1,9})"
_MEGABITS = r"[0-9]{1,6}(?:\.[0-9]{1,6})?"
GENERATORS: dict[str, tuple[Callable[..., Topology], str, str]] = {
    # name: function, pattern of its arguments, example
    "line": (line, _NUMBER, "line:3"),
    "ring": (ring, _NUMBER, "ring:4"),
    "grid": (grid, f"{_NUMBER}[x×]{_NUMBER}", "grid:3x3"),
    "hypercube": (hypercube, _NUMBER, "hypercube:4"),
    "irregular-grid": (irregular_grid, "", "irregular-grid"),
    "waxman": (waxman, f"{_NUMBER}(?::{_NUMBER})?", "waxman:30 or, with a seed, waxman:30:7"),
    "detour": (detour, f"({_MEGABITS},{_MEGABITS})", "detour:2,20, in Mbit/s"),
    "uplinks": (uplinks, f"({_MEGABITS}(?:,{_MEGABITS})*)", "uplinks:2,6,16, in Mbit/s"),
    "fattree": (fat_tree, _NUMBER, "fattree:4"),
    "lan": (lan, _NUMBER, "lan:4"),
}


def generate(spec: str) -> Topology | None:
    """The topology that `spec` describes, or None if it names no generator."""
    name, _, arguments = spec.lower().partition(":")
    if name not in GENERATORS:
        return None
    function, pattern, example = GENERATORS[name]
    match = re.fullmatch(pattern, arguments)
    if match is None:
        raise InputError(f"cannot read the topology {spec!r}; write it like {example}")
    numbers = [number for group in match.groups() if group for number in group.split(",")]
    return function(*(float(number) if "." in number else int(number) for number in numbers))


def _check(what: str, value: int, least: int, most: int) -> None:
    if not least <= value <= most:
        raise InputError(f"{what} must be from {least} to {most}, not {value}")


def _circle_points(size: int) -> list[_Point]:
    angles = [math.tau * index / size for index in range(size)]
    return [(math.sin(angle), math.cos(angle)) for angle in angles]


def _grid_points(rows: int, columns: int) -> list[_Point]:
    return [(float(x), float(-y)) for y, x in itertools.product(range(rows), range(columns))]


def _grid_pairs(rows: int, columns: int) -> list[tuple[int, int]]:
    size = rows * columns
    across = [(index, index + 1) for index in range(size) if (index + 1) % columns]
    down = [(index, index + columns) for index in range(size - columns)]
    return sorted(across + down)


def _numbered(name: str, points: Sequence[_Point], pairs: Iterable[tuple[int, int]]) -> Topology:
    routers = tuple(f"r{index}" for index in range(len(points)))
    links = tuple(Link(routers[a], routers[b]) for a, b in pairs)
    return Topology(name, routers, links, positions=dict(zip(routers, points, strict=True)))
