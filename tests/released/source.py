"""Each release's code, taken from this repository's history."""

import atexit
import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

RELEASES = FIRST, SECOND = "52a2966", "79eefcd"
ROOT = Path(__file__).resolve().parents[2]
RECORDED = Path(__file__).resolve().with_name("recorded")  # a folder for each release


@functools.cache
def tree(release):
    """A folder with its three packages, which lasts as long as this process."""
    archive = subprocess.run(
        ["git", "-C", ROOT, "archive", release, "protocol", "routerd", "emulation"],
        capture_output=True,
    )
    if archive.returncode:
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up(f"needs a clone that has commit {release}: {archive.stderr.decode()}")
    folder = Path(tempfile.mkdtemp(prefix="routerd-released-"))
    atexit.register(shutil.rmtree, folder)
    subprocess.run(["tar", "-x", "--no-same-owner", "-C", folder], input=archive.stdout, check=True)
    return folder


def python(release, *arguments):
    """The command line of a Python that imports the release, and not today's code."""
    settings = [f"PYTHONPATH={tree(release)}", "PYTHONDONTWRITEBYTECODE="]
    return ["env", *settings, sys.executable, "-P", *map(str, arguments)]
