"""What a lab needs to know to run a routing daemon, and the answer for routerd."""

import os
import secrets
import signal
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from emulation.errors import InputError
from emulation.lab.plan import Site
from emulation.topology.names import MAX_LENGTH
from protocol import learners
from protocol.units import Quantity
from routerd.config.toml_files import suggest

METRICS_PORT = 9464
_HASH_SEED = "net.ipv4.fib_multipath_hash_seed"


class Daemon(ABC):
    """Configures and starts a routing daemon. Each method is called once, before any start."""

    name: str
    ip_versions: tuple[int, ...] = (4, 6)  # those it routes
    restart_signal: int = signal.SIGTERM  # ends it for a planned restart

    @abstractmethod
    def commands(self, site: Site) -> list[list[str]]:
        """Write configs into `site.directory`; return commands that stay in the foreground."""

    def setup(self, site: Site) -> list[list[str]]:
        """Commands to run to their end in the router first."""
        return []

    def sysctls(self, site: Site) -> Mapping[str, object]:
        """Forwarding, and a multipath hash that differs from router to router."""
        settings = {"net.ipv4.ip_forward": 1, "net.ipv6.conf.all.forwarding": 1}
        for family in ("ipv4", "ipv6"):
            settings[f"net.{family}.fib_multipath_hash_policy"] = 3
            settings[f"net.{family}.fib_multipath_hash_fields"] = 0x37
        if Path("/proc/sys", *_HASH_SEED.split(".")).exists():
            settings[_HASH_SEED] = site.hash_seed
        return settings

    def environment(self) -> Mapping[str, str]:
        return {}


class Routerd(Daemon):
    """`config` is merged into every router's config, and `overrides[router]` over that.

    A value of None removes a key that the lab would set. With `key=False` there is no key file.
    """

    restart_signal = signal.SIGUSR1

    def __init__(
        self,
        algorithm: str | None = None,
        config: Mapping[str, Any] | None = None,
        overrides: Mapping[str, Mapping[str, Any]] | None = None,
        key: bool = True,
    ) -> None:
        self.config = merged(config or {}, {"algorithm": algorithm} if algorithm else {})
        self.overrides = overrides or {}
        self.name = self.config.get("algorithm", learners.DEFAULT)
        self._key = secrets.token_hex(32) if key else None
        tables = [self.config, *self.overrides.values()]
        algorithms = {str(table["algorithm"]) for table in tables if table.get("algorithm")}
        self.import_roots = sorted(filter(None, map(_import_root, algorithms)))

    def commands(self, site: Site) -> list[list[str]]:
        config = {
            "version": 1,
            "router_id": site.ipv4,
            "name": site.name[:MAX_LENGTH],
            "interfaces": ["eth*"],
            "announce": site.prefixes,
            "socket": site.socket,
            "metrics": f"127.0.0.1:{METRICS_PORT}",
            "state_file": site.directory / "state",
            "key_file": self._write_key(site),
        }
        config = merged(merged(config, self.config), self.overrides.get(site.name, {}))
        if models := model_files(config):  # the daemon would look for them beside its config
            config = merged(config, {"learner": models})
        _write_checked(site, config)
        # -P: a file that happens to lie in the current directory must not replace a library.
        return [[sys.executable, "-P", "-m", "routerd", "run", "--config", str(site.config)]]

    def sysctls(self, site: Site) -> Mapping[str, object]:
        return {}  # it sets its own

    def environment(self) -> Mapping[str, str]:
        paths = [*self.import_roots, os.environ.get("PYTHONPATH", "")]
        return {"PYTHONPATH": os.pathsep.join(filter(None, paths))}

    def _write_key(self, site: Site) -> Path | None:
        if self._key is None:
            return None
        path = site.directory / "key"
        path.touch(mode=0o600)
        path.write_text(f"{self._key}\n")
        return path


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Tables merge key by key; anything else is replaced."""
    result = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if both_tables else value
    return result


def model_files(config: Mapping[str, Any]) -> dict[str, Path]:
    """By the learner's parameters. The user's paths start at the current directory."""
    from routerd.config.loading import model_keys

    given = config.get("learner")
    if not isinstance(given, Mapping):
        return {}
    keys = model_keys(learners.find(config.get("algorithm") or learners.DEFAULT))
    return {it: Path(given[it]).absolute() for it in keys if isinstance(given.get(it), str | Path)}


def _write_checked(site: Site, config: Mapping[str, Any]) -> None:
    from routerd.config.loading import Source  # slow to import, and only needed to make a lab

    try:
        site.config.write_text(tomli_w.dumps(plain(config)), encoding="utf-8")
        Source(site.config).load()
    except (TypeError, InputError) as error:
        problem = str(error).removeprefix(f"{site.config}: ")
        raise InputError(f"config of {site.name}: {problem}") from None


def plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items() if item is not None}
    return str(value) if isinstance(value, Path | Quantity) else value


def _import_root(algorithm: str) -> str | None:
    """Check that an algorithm exists. For `module:Class`, where daemons will find the module."""
    try:
        learners.find(algorithm)
    except LookupError as error:
        raise InputError(f"{error}{suggest(algorithm, learners.names())}") from None
    except ValueError as error:
        raise InputError(str(error)) from None
    if ":" not in algorithm:
        return None
    name = algorithm.partition(":")[0]
    file = getattr(sys.modules[name], "__file__", None)
    if name == "__main__" or file is None:
        raise InputError(f"{algorithm}: daemons cannot import it; put the class in its own file")
    path = Path(file).absolute()
    return str(path.parents[name.count(".") + (path.stem == "__init__")])
