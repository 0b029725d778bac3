"""The agent in service: a trained model chooses its actions."""

from collections.abc import Collection

from protocol.learners.base import Parameters
from protocol.learners.model import Model
from protocol.learners.policy.agent import Agent


class PolicyParameters(Parameters, frozen=True):
    model: Model = Model()


class Policy(Agent):
    """Runs a policy that was trained in the simulator, from the ONNX file `model`."""

    Params = PolicyParameters
    params: PolicyParameters

    def decide(self, destinations: Collection[int]) -> None:
        seen = {destination: self.observe(destination) for destination in destinations}
        choices = {destination: rows for destination, rows in seen.items() if len(rows) > 1}
        if choices:
            batch = [row for rows in choices.values() for row in rows.values()]
            actions = iter(self.params.model.run(batch))
            for destination, rows in choices.items():
                self.act(destination, {port: next(actions) for port in rows})
