"""Exports that run in podman, on namespaces that stand for machines."""

from contextlib import closing, contextmanager

import pytest
import tomli_w

from emulation.cli import main
from emulation.topology import Link, Topology
from emulation.topology.model import Host
from emulation.topology.writing import text_for
from tests.emulation.export.machines import ADDRESSES, PROMETHEUS_IMAGE, Machines
from tests.emulation.export.podman import IMAGE
from tests.emulation.view.conftest import PATIENT

TRIANGLE = Topology(
    "triangle",
    ("a", "B", "c"),  # containers have names in lower case
    (Link("a", "B"), Link("B", "c"), Link("c", "a")),  # alike, or a detour could tie with a link
    hosts=(Host("pc", "c"),),
)


@contextmanager
def deployed(folder, split):
    """TRIANGLE, on one machine or with each router on its own. Gives the export and `Machines`."""
    (folder / "triangle.toml").write_text(text_for(folder / "triangle.toml", TRIANGLE)[0])
    (folder / "config.toml").write_text(tomli_w.dumps(PATIENT))
    line = (
        f"export containerlab {folder}/triangle.toml --config {folder}/config.toml "
        f"--out {folder}/lab --image {IMAGE} --prometheus-image {PROMETHEUS_IMAGE}"
    )
    assert main([*line.split(), *(["--machines", ",".join(ADDRESSES)] if split else [])]) == 0
    with (
        closing(Machines(ADDRESSES if split else ADDRESSES[:1])) as machines,
        pytest.MonkeyPatch.context() as patch,
    ):
        machines.deploy(folder / "lab")
        if not split:  # it becomes the machine that a plain `podman` works on
            home = machines[ADDRESSES[0]].url.removeprefix("unix://").rpartition("/")[0]
            patch.setenv("CONTAINERS_CONF", f"{home}/containers.conf")
            patch.setenv("CONTAINERS_STORAGE_CONF", f"{home}/storage.conf")
        yield folder / "lab", machines


def connections(machines):
    return {address: it.url for address, it in machines.items()} if len(machines) > 1 else {}
