"""Learning automata at the ingress (Economides, 1995), and the deterministic rule they refine.

Each destination has a probability for each candidate path. Whenever a report on any of them
arrives, the path chosen last is rewarded if it is now the shortest, and penalised if not.

    reward:   chosen p ← p + a (1 − p)     others p ← (1 − a) p
    penalty:  chosen p ← (1 − b) p         others p ← b / (r − 1) + (1 − b) p

Each class sets the steps a and b. We added the division by r − 1, for r paths, because the paper's
rule sums to 1 only for two. We added `time_unit` because the paper's delays have no unit.

With N a link's queued packets, V its circuits, and 1/μC its time to send 1,000 bytes:

    virtual-length  = Σ ε (1+N)/μC + (1−ε)(1+V)/μC      ε is `epsilon`
    unfinished-work = Σ (1+N)/μC + n (1+V)/μC           n is `packets_per_call`
"""

import math
from abc import abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Literal

import msgspec

from protocol.circuits.choosers.base import Feedback, Path, Row, SourceChooser, Surroundings
from protocol.learners.base import Parameters
from protocol.shared.proportions import normalised
from protocol.units import Duration

MAX_DESTINATIONS = 4096  # the oldest makes room
MAX_PATHS = 16

Fraction = Annotated[float, msgspec.Meta(ge=0, le=1)]


class LengthParams(Parameters, frozen=True):
    feedback: Literal["delay", "virtual-length", "unfinished-work"] = "delay"
    epsilon: Fraction = 0.5  # virtual-length: the weight of queued packets against circuits
    packets_per_call: Annotated[float, msgspec.Meta(gt=0, le=1e12)] = 40.0  # unfinished-work: r/δ


class LinearParams(LengthParams, frozen=True):
    alpha: Fraction = 0.2
    beta: Fraction = 0.8


class MultipleResponseParams(LinearParams, frozen=True):
    alpha_excellent: Fraction = 0.8
    beta_very_bad: Fraction = 1.0


class StateDependentParams(LinearParams, frozen=True):
    time_unit: Duration = Duration(0.001)

    def __post_init__(self) -> None:
        if self.time_unit <= 0:
            raise ValueError("time_unit must be above zero")


@dataclass(slots=True)
class Automaton:
    """The state for one destination."""

    probabilities: dict[Path, float]
    lengths: dict[Path, float] = field(default_factory=dict)  # of the paths heard from
    chosen: Path | None = None


class PathChooser(SourceChooser):
    """Keeps the candidates and their latest lengths."""

    params: LengthParams

    def __init__(self, node: Surroundings, params: Any) -> None:
        super().__init__(node, params)
        self.automata: dict[int, Automaton] = {}

    def set_paths(self, destination: int, paths: Sequence[Path]) -> None:
        old = self.automata.pop(destination, None) or Automaton({})
        paths = list(dict.fromkeys(paths))[:MAX_PATHS]
        if not paths:
            return
        if len(self.automata) >= MAX_DESTINATIONS:
            del self.automata[next(iter(self.automata))]
        # Newcomers get an even share; the others divide the rest in their old proportions.
        kept = normalised({p: old.probabilities[p] for p in paths if p in old.probabilities})
        self.automata[destination] = Automaton(
            {p: (kept[p] * len(kept) if p in kept else 1) / len(paths) for p in paths},
            {p: old.lengths[p] for p in paths if p in old.lengths},
            old.chosen if old.chosen in kept else None,
        )

    def choose(self, destination: int, exclude: Collection[Path] = ()) -> Path | None:
        automaton = self.automata.get(destination)
        if automaton is None:
            return None
        paths = [path for path in automaton.probabilities if path not in exclude]
        if not paths:
            return None
        automaton.chosen = self._pick(automaton, paths)
        return automaton.chosen

    def on_feedback(self, destination: int, path: Path, feedback: Feedback) -> None:
        automaton = self.automata.get(destination)
        length = self._length(feedback)
        if automaton and path in automaton.probabilities and 0 <= length < math.inf:
            automaton.lengths[path] = length
            self._update(automaton)

    def forget(self, destination: int) -> None:
        self.automata.pop(destination, None)

    def table(self) -> list[Row]:
        return [
            Row(destination, path, self._values(automaton, path))
            for destination, automaton in self.automata.items()
            for path in automaton.probabilities
        ]

    def save(self) -> Any:
        """Lengths are left out: they would be stale, and the next probes renew them."""
        return [
            [destination, [[list(path), share] for path, share in automaton.probabilities.items()]]
            for destination, automaton in self.automata.items()
        ]

    def restore(self, state: Any) -> None:
        try:
            saved = msgspec.convert(state, list[tuple[int, list[tuple[Path, Fraction]]]])
        except msgspec.ValidationError as error:
            raise ValueError(f"damaged state of {self.name}: {error}") from None
        self.automata = {
            destination: Automaton(normalised(dict(paths[:MAX_PATHS])))
            for destination, paths in saved[-MAX_DESTINATIONS:]
        }

    def _length(self, feedback: Feedback) -> float:
        params = self.params
        if params.feedback == "virtual-length":
            return params.epsilon * feedback.current + (1 - params.epsilon) * feedback.future
        if params.feedback == "unfinished-work":
            return feedback.current + params.packets_per_call * feedback.future
        return feedback.delay

    def _values(self, automaton: Automaton, path: Path) -> dict[str, float]:
        return {"length": automaton.lengths[path]} if path in automaton.lengths else {}

    @abstractmethod
    def _pick(self, automaton: Automaton, paths: list[Path]) -> Path: ...

    def _update(self, automaton: Automaton) -> None:
        """A length has changed."""


class LeastDelay(PathChooser):
    """The candidate path whose last report was the shortest."""

    name = "least-delay"
    Params = LengthParams

    def _pick(self, automaton: Automaton, paths: list[Path]) -> Path:
        return min(paths, key=lambda path: automaton.lengths.get(path, math.inf))


class Linear(PathChooser):
    """The linear reward-penalty automaton L, over candidate paths."""

    name = "l"
    Params: ClassVar[type[LinearParams]] = LinearParams
    params: LinearParams

    def _pick(self, automaton: Automaton, paths: list[Path]) -> Path:
        weights = [automaton.probabilities[path] for path in paths]
        return self.node.rng.choices(paths, weights)[0] if sum(weights) > 0 else paths[0]

    def _values(self, automaton: Automaton, path: Path) -> dict[str, float]:
        return {"probability": automaton.probabilities[path]} | super()._values(automaton, path)

    def _update(self, automaton: Automaton) -> None:
        chosen, lengths, shares = automaton.chosen, automaton.lengths, automaton.probabilities
        if chosen is None or chosen not in lengths or len(lengths) < 2:
            return
        own = lengths[chosen]
        others = [length for path, length in lengths.items() if path != chosen]
        if own <= min(others):
            step = self._reward(own, others)
            to_chosen, to_other = step, 0.0
        else:
            step = self._penalty(own, others)
            to_chosen, to_other = 0.0, step / (len(shares) - 1)
        for path, share in shares.items():
            gain = to_chosen if path == chosen else to_other
            shares[path] = min(1.0, (1 - step) * share + gain)

    def _reward(self, own: float, others: list[float]) -> float:
        return self.params.alpha

    def _penalty(self, own: float, others: list[float]) -> float:
        return self.params.beta


class MultipleResponse(Linear):
    """The automaton MRL: as L, with larger steps when a path is twice as good or as bad."""

    name = "mrl"
    Params = MultipleResponseParams
    params: MultipleResponseParams

    def _reward(self, own: float, others: list[float]) -> float:
        return self.params.alpha_excellent if own <= min(others) / 2 else self.params.alpha

    def _penalty(self, own: float, others: list[float]) -> float:
        return self.params.beta_very_bad if own >= 2 * min(others) else self.params.beta


class StateDependent(Linear):
    """The automaton SDL: as L, with steps that follow a path's lead over the longest."""

    name = "sdl"
    Params = StateDependentParams
    params: StateDependentParams

    def _reward(self, own: float, others: list[float]) -> float:
        return self.params.alpha * (1 - self._nearness_to_worst(own, others))

    def _penalty(self, own: float, others: list[float]) -> float:
        return self.params.beta * self._nearness_to_worst(own, others)

    def _nearness_to_worst(self, own: float, others: list[float]) -> float:
        return math.exp((own - max(own, *others)) / self.params.time_unit)
