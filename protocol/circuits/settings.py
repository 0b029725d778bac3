"""The `[circuits]` table of the config."""

from typing import Annotated, Any

import msgspec

from protocol.circuits.choosers import CHOOSERS, DEFAULT
from protocol.circuits.choosers.rlte import Rlte
from protocol.shared.spelling import suggest
from protocol.units import Duration

MAX_CIRCUITS = 4000  # a u32 hash table numbers its filters with 12 bits


class CircuitSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    method: str = ""  # not given: see below
    share: Annotated[float, msgspec.Meta(ge=0, le=1)] = 0.8  # of each link, that can be reserved
    limit: Annotated[int, msgspec.Meta(ge=0, le=MAX_CIRCUITS)] = 2000  # circuits in this router
    attempts: Annotated[int, msgspec.Meta(ge=1, le=32)] = 8  # paths tried for one request
    timeout: Duration = Duration(12.0)  # for an answer, which may wait in full queues on every link
    paths: Annotated[int, msgspec.Meta(ge=1, le=16)] | None = None  # candidates; else the method's
    probe_interval: Duration = Duration(0.5)
    parameters: dict[str, Any] = {}  # the method's own

    def __post_init__(self) -> None:
        """`rlte` was the first release's default, so its parameters still select it."""
        if not self.method:
            for_rlte = self.parameters.keys() & set(Rlte.Params.__struct_fields__)
            msgspec.structs.force_setattr(self, "method", Rlte.name if for_rlte else DEFAULT)


def check(settings: CircuitSettings) -> None:
    """Raise ValueError, naming the key, for what the types above cannot express."""
    for key, lowest, highest in (("timeout", 0.1, 14.0), ("probe_interval", 0.02, 60.0)):
        if not lowest <= getattr(settings, key) <= highest:
            bounds = f"{Duration(lowest)} and {Duration(highest)}"
            raise ValueError(f"circuits.{key}: must be between {bounds}")
    chooser_parameters(settings)


def chooser_parameters(settings: CircuitSettings) -> Any:
    """`parameters` as the method's own type."""
    if settings.method not in CHOOSERS:
        hint = suggest(settings.method, list(CHOOSERS))
        raise ValueError(f"circuits.method: unknown method {settings.method!r}{hint}")
    schema = CHOOSERS[settings.method].Params
    known = list(schema.__struct_fields__)
    for key in settings.parameters:
        if key not in known:
            problem = f"{settings.method} has no parameter {key!r}"
            raise ValueError(f"circuits.parameters: {problem}{suggest(key, known)}{_owner(key)}")
    try:
        return msgspec.convert(settings.parameters, schema, dec_hook=_parse_quantity)
    except msgspec.ValidationError as error:
        problem, _, where = str(error).partition(" - at `$")
        key = "circuits.parameters" + where.rstrip("`")
        raise ValueError(f"{key}: {problem[0].lower()}{problem[1:]}") from None


def _owner(key: str) -> str:
    """A hint for a parameter that was written for another method."""
    owners = (name for name, kind in CHOOSERS.items() if key in kind.Params.__struct_fields__)
    return next((f' (it belongs to method = "{name}")' for name in owners), "")


def _parse_quantity(kind: Any, value: object) -> object:
    return value if isinstance(value, kind) else kind.parse(value)
