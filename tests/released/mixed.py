"""A lab in which some routers run a release: `Lab("ring:4", daemon=Mixed({"r1"}))`."""

import tomllib

import tomli_w

from emulation.lab import Routerd
from tests.released import source


class Mixed(Routerd):
    """Takes what `Routerd` takes. After `upgrade(lab, name)`, that router runs today's code."""

    def __init__(self, released, *arguments, release=source.FIRST, **options):
        super().__init__(*arguments, **options)
        self._released, self._release = set(released), release

    def commands(self, site):
        (today,) = super().commands(site)
        if site.name not in self._released:
            return [today]
        written = tomllib.loads(site.config.read_text())
        # The lab may write more for today's daemon, which the release would refuse.
        keys = tomllib.loads((source.RECORDED / self._release / "routerd.toml").read_text())
        known = {key: written[key] for key in keys if key in written}
        site.config.write_text(tomli_w.dumps(known))
        # A lab fixes its commands when it is built, so the choice is left to a link.
        (site.directory / "released").symlink_to(source.tree(self._release))
        path = f"PYTHONPATH={site.directory / 'released'}"
        return [["env", path, "PYTHONDONTWRITEBYTECODE=", *today]]


def upgrade(lab, name):
    """A planned restart into today's code, which finds the release's state file and routes."""
    link = lab.sites[name].directory / "released"
    link.unlink()
    link.symlink_to(source.ROOT)
    lab.restart(name)
