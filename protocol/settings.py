"""What a router is told at start and on reload."""

from dataclasses import dataclass, field

from protocol.circuits.settings import CircuitSettings
from protocol.learners.base import Learner, Parameters
from protocol.shared.settings import MAX_ROUTER_NAME, CommonSettings, Limits

__all__ = ["MAX_ROUTER_NAME", "Limits", "Settings"]


@dataclass(frozen=True)
class Settings(CommonSettings):
    learner: type[Learner]
    params: Parameters
    circuits: CircuitSettings = field(default_factory=CircuitSettings, kw_only=True)
