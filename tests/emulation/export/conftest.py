import pytest

from emulation.cli import main

MAIN_FILES = {
    "containerlab": "*.clab.yml",
    "clabernetes": "*.yaml",
    "compose": "compose.yaml",
    "kathara": "lab.conf",
    "netlab": "topology.yml",
}


@pytest.fixture
def export(tmp_path):
    """Run `routerlab export` into tmp_path/lab, and give the path of its main file."""

    def run(*arguments):
        assert main(["export", *map(str, arguments), "--out", str(tmp_path / "lab")]) == 0
        (file,) = (tmp_path / "lab").glob(MAIN_FILES[arguments[0]])
        return file

    return run
