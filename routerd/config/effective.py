"""The config in force, with its defaults and flags, in a form that can be loaded again."""

from typing import Any

import msgspec

from protocol.ids import dotted
from protocol.links.interface import Timing
from protocol.units import Duration
from routerd.config.loading import Setup


def as_data(setup: Setup) -> dict[str, Any]:
    """It names the key file, and never holds a key."""
    data: dict[str, Any] = msgspec.to_builtins(setup.config, enc_hook=str)
    timers = setup.config.timers
    own = {glob: _timers(each.over(timers.usual)) for glob, each in timers.interfaces.items()}
    return data | {
        "timers": _timers(timers.usual) | {"interfaces": own},
        "router_id": dotted(setup.settings.router_id),
        "name": setup.settings.name,
        "learner": msgspec.to_builtins(setup.settings.params, enc_hook=str),
    }


def _timers(timing: Timing) -> dict[str, Any]:
    hello, idle = Duration(timing.hello), Duration(max(timing.idle_hello, timing.hello))
    return {"hello": str(hello), "multiplier": timing.multiplier, "idle_hello": str(idle)}
