"""From what the user typed to a topology."""

from pathlib import Path

from emulation.errors import InputError
from emulation.topology.generators import generate
from emulation.topology.hub import GROUPS, load_named
from emulation.topology.model import Topology


def load(spec: str | Path) -> Topology:
    spec = str(spec)
    if topology := generate(spec):
        return topology
    if spec.split("/")[0] in GROUPS:
        return load_named(spec)
    raise InputError(f"{spec}: no such topology")
