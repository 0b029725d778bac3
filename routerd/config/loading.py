"""The config file and the flags that override it, checked whole before anything is applied."""

import os
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from protocol import learners
from protocol.circuits import settings as circuit_settings
from protocol.circuits.settings import CircuitSettings
from protocol.ids import FIRST_SHARED
from protocol.learners.model import Model
from protocol.links.interface import Timing
from protocol.settings import MAX_ROUTER_NAME, Limits, Settings
from protocol.shared.filters import Filter
from protocol.units import Duration, Rate
from routerd.config import globs, toml_files
from routerd.config.checks import MAX_CHECKS, Check
from routerd.config.key_file import read_keys
from routerd.config.value_types import (
    Announced,
    Covering,
    Endpoint,
    NeighborAddress,
    RouterId,
    RouterName,
    Rule,
    SourceAddress,
    Text,
)
from routerd.errors import InputError

VERSION = 1
MAX_SOCKET_PATH = 107
MAX_KEYS = 20_000


class _Table(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    pass


class LinkTimers(_Table, frozen=True):
    hello: Duration | None = None
    multiplier: Annotated[int, Meta(ge=2, le=100)] | None = None
    idle_hello: Duration | None = None

    def over(self, usual: Timing) -> Timing:
        """A `hello` that is given holds on idle links too, unless `idle_hello` is also given."""
        given = (
            self.hello,
            self.multiplier,
            self.hello if self.idle_hello is None else self.idle_hello,
        )
        hello, multiplier, idle = (u if g is None else g for g, u in zip(given, usual, strict=True))
        if hello < 0.01 or hello * multiplier > 60:
            raise ValueError("expected hello of at least 10ms, and hello × multiplier up to 60s")
        if self.idle_hello is not None and idle < hello:
            raise ValueError("expected an idle_hello that is no shorter than hello")
        if idle > hello and idle + hello * multiplier > 60:
            raise ValueError("expected idle_hello + hello × multiplier up to 60s")
        return Timing(float(hello), int(multiplier), float(idle))


class Timers(LinkTimers, frozen=True):
    interfaces: dict[str, LinkTimers] = {}  # by glob; the first that matches counts

    def __post_init__(self) -> None:
        usual = self.usual
        for glob, timers in self.interfaces.items():
            try:
                if glob.startswith("!"):
                    raise ValueError(
                        "'!' cannot exclude here; put an empty table for those interfaces first"
                    )
                timers.over(usual)
            except ValueError as error:
                raise ValueError(f"interfaces.{glob}: {error}") from None

    @property
    def usual(self) -> Timing:
        return self.over(Timing(Settings.hello, Settings.multiplier, Settings.idle_hello))

    def of_interface(self, name: str) -> Timing | None:
        found = (each for glob, each in self.interfaces.items() if fnmatchcase(name, glob))
        return next((each.over(self.usual) for each in found), None)


class Kernel(_Table, frozen=True):
    table: Annotated[int, Meta(ge=1, lt=2**31)] = 254
    metric: Annotated[int, Meta(ge=1, lt=2**32)] = 20
    sysctls: bool = True

    def __post_init__(self) -> None:
        if self.table == 255:
            raise ValueError("table 255 is the kernel's own, for local addresses")


class Filters(_Table, frozen=True):
    imports: tuple[Rule, ...] = msgspec.field(default=(), name="import")
    exports: tuple[Rule, ...] = msgspec.field(default=(), name="export")


class Redistribute(_Table, frozen=True):
    connected: tuple[Covering, ...] = ()
    static: tuple[Covering, ...] = ()
    kernel: tuple[Covering, ...] = ()


class Config(_Table, frozen=True):
    version: int = VERSION
    router_id: RouterId = RouterId(0)  # 0: derive one
    name: RouterName = RouterName()  # empty: the host's
    algorithm: Text = learners.DEFAULT
    interfaces: tuple[Text, ...] = ()
    backup_interfaces: tuple[Text, ...] = ()
    neighbors: tuple[NeighborAddress, ...] = ()
    announce: tuple[Announced, ...] = ()
    checks: Annotated[tuple[Check, ...], Meta(max_length=MAX_CHECKS)] = ()
    source: tuple[SourceAddress, ...] = ()
    balance: tuple[Covering, ...] = ()
    max_paths: Annotated[int, Meta(ge=1)] | None = None
    socket: Text | None = None
    metrics: Endpoint = Endpoint("127.0.0.1:9464")
    key_file: Text | None = None
    state_file: Text | None = None
    loop_guard: bool = True
    timers: Timers = msgspec.field(default_factory=Timers)
    learner: dict[str, Any] = {}
    capacity: dict[str, Any] = {}
    cost: dict[str, Any] = {}
    kernel: Kernel = Kernel()
    filters: Filters = Filters()
    redistribute: Redistribute = Redistribute()
    limits: Limits = Limits()
    circuits: CircuitSettings = msgspec.field(default_factory=CircuitSettings)


@dataclass(frozen=True)
class Setup:
    """A config with everything that it refers to loaded."""

    config: Config
    settings: Settings
    capacities: Mapping[str, float]  # by glob; the first that matches counts
    exports: Filter


@dataclass(frozen=True)
class Source:
    """Where a config comes from, so that it can be read again. `flags` has config keys."""

    path: Path | None = None
    flags: Mapping[str, Any] = field(default_factory=dict)

    def load(self) -> Setup:
        where = self.path or ""
        config = _read(self.path) if self.path else Config()
        config = msgspec.structs.replace(config, **self.flags)
        try:
            _check(config)
            capacities = {glob: _capacity(glob, text) for glob, text in config.capacity.items()}
        except ValueError as error:
            raise InputError(toml_files.brief(f"{where}: {error}".removeprefix(": "))) from None
        folder = self.path.parent if self.path else Path()
        learner, params = learner_and_params(config.algorithm, config.learner, where, folder)
        settings = Settings(
            router_id=int(config.router_id) or derived_router_id(),
            learner=learner,
            params=params,
            **config.timers.usual._asdict(),
            loop_guard=config.loop_guard,
            keys=read_keys(Path(config.key_file)) if config.key_file else (),
            imports=_filter(config.filters.imports),
            limits=config.limits,
            circuits=config.circuits,
            name=str(config.name) or _host_name(),
            balanced=config.balance,
            max_paths=config.max_paths,
        )
        return Setup(config, settings, capacities, _filter(config.filters.exports))


def learner_and_params(
    name: str, values: Mapping[str, Any], where: object, folder: Path = Path()
) -> tuple[type[learners.Learner], learners.Parameters]:
    prefix = f"{where}: algorithm: " if where else ""
    try:
        learner = learners.find(name)
    except LookupError as error:
        problem = f"{prefix}{error}{toml_files.suggest(name, learners.names())}"
        raise InputError(toml_files.brief(problem)) from None
    except ValueError as error:
        raise InputError(toml_files.brief(f"{prefix}{error}")) from None
    return learner, learner_params(learner, values, where, folder)


def learner_params(
    learner: type[learners.Learner], values: Mapping[str, Any], where: object, folder: Path = Path()
) -> learners.Parameters:
    """Checked, and with any model read, since a learner does no I/O. Paths start at `folder`."""
    params = toml_files.convert(values, learner.Params, where, "learner")
    for key in model_keys(learner):
        from routerd.config.model_file import read_model

        try:
            model = read_model(str(getattr(params, key)), folder)
        except InputError as error:
            problem = f"{where}: learner.{key}: {error}".removeprefix(": ")
            raise InputError(toml_files.brief(problem)) from None
        params = msgspec.structs.replace(params, **{key: model})
    return params


def model_keys(learner: type[learners.Learner]) -> list[str]:
    return [each.name for each in msgspec.structs.fields(learner.Params) if each.type is Model]


def derived_router_id() -> int:
    """The same for as long as this network namespace lives, and unlike any other's."""
    boot = Path("/proc/sys/kernel/random/boot_id").read_bytes()
    digest = zlib.crc32(boot + str(os.stat("/proc/self/ns/net").st_ino).encode())
    return 1 + digest % (FIRST_SHARED - 1)


def _host_name() -> str:
    short = os.fsencode(os.uname().nodename.partition(".")[0])
    return short[:MAX_ROUTER_NAME].decode(errors="ignore")


def _read(path: Path) -> Config:
    document = toml_files.read_toml(path, MAX_KEYS)
    try:
        toml_files.check_version(document, VERSION)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if "neighbours" in document and "neighbors" not in document:
        document["neighbors"] = document.pop("neighbours")
    config = toml_files.convert(document, Config, path)
    paths = {key: getattr(config, key) for key in ("socket", "key_file", "state_file")}
    beside = {key: str(path.parent / value) for key, value in paths.items() if value}
    return msgspec.structs.replace(config, **beside)


def _check(config: Config) -> None:
    if config.socket and len(os.fsencode(config.socket)) > MAX_SOCKET_PATH:
        raise ValueError(f"socket: the path is longer than Linux's {MAX_SOCKET_PATH} bytes")
    if (state := config.state_file) and os.path.exists(state) and not os.path.isfile(state):
        raise ValueError(
            f"state_file: {state} is not a regular file; to keep no state, leave the key out"
        )
    if len(config.announce) > config.limits.prefixes:
        raise ValueError(f"announce: more than limits.prefixes ({config.limits.prefixes})")
    if len(config.neighbors) > config.limits.neighbors:
        raise ValueError(f"neighbors: more than limits.neighbors ({config.limits.neighbors})")
    if len({":" in address for address in config.source}) < len(config.source):
        raise ValueError("source: expected at most one IPv4 and one IPv6 address")
    globs.check(config.interfaces, "interfaces")
    globs.check(config.backup_interfaces, "backup_interfaces")
    for glob, cost in config.cost.items():
        if type(cost) not in (int, float) or not 0.001 <= cost <= 1e6:
            raise ValueError(f"cost.{glob}: expected a number from 0.001 to 1000000, got {cost!r}")
    circuit_settings.check(config.circuits)


def _capacity(glob: str, text: object) -> float:
    try:
        rate = Rate.parse(text)
    except ValueError as error:
        raise ValueError(f"capacity.{glob}: {error}") from None
    if not 1e3 <= rate <= 1e12:
        raise ValueError(f"capacity.{glob}: expected 1kbit to 1000Gbit, got {text!r}")
    return float(rate)


def _filter(rules: tuple[Rule, ...]) -> Filter:
    return Filter(tuple((rule.allow, rule.prefix) for rule in rules))
