"""The file that says where an attached lab's containers are, and what was done to them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

import msgspec

from emulation.errors import LabError
from emulation.lab import manifest
from emulation.lab.containers.engine import Machine
from emulation.lab.faults import Fault, Journal
from emulation.lab.plan import LinkState
from emulation.lab.remote import LabGone


class Container(msgspec.Struct, frozen=True):
    name: str
    machine: Machine
    has_netem: bool = False


class State(msgspec.Struct):
    containers: dict[str, Container]  # by the names of routers and hosts
    interfaces: list[str]  # of each of `plan.all_ends`
    links: list[LinkState]
    faults: list[Fault] = []

    def write(self, directory: Path) -> None:
        draft = directory / f"{manifest.ATTACHED}.new"
        draft.write_bytes(msgspec.json.encode(self))
        draft.replace(directory / manifest.ATTACHED)

    @classmethod
    def read(cls, directory: Path) -> Self:
        try:
            return msgspec.json.decode((directory / manifest.ATTACHED).read_bytes(), type=cls)
        except FileNotFoundError:
            raise LabGone(f"lab {directory.name!r} is no longer attached") from None
        except msgspec.DecodeError as error:
            raise LabError(f"{directory} is damaged ({error}); remove it, and attach") from None


@contextmanager
def changing(directory: Path) -> Iterator[tuple[State, Journal]]:
    """One process at a time. After an exception, nothing is written."""
    State.read(directory)  # for its error, if there is no directory to lock
    with manifest.locked(directory):
        state = State.read(directory)
        journal = Journal(state.faults)
        yield state, journal
        state.faults = list(journal.faults)
        state.write(directory)
