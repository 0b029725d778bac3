"""A learner of your own: `routerd run --algorithm widest:Widest`, with this on PYTHONPATH."""

from typing import Annotated

from msgspec import Meta

from protocol.learners import Estimate, Learner, Parameters


class Widest(Learner):
    """Splits over the shortest paths, by the capacity that each has to spare."""

    name = "widest"
    interval = 0.5

    class Params(Parameters, frozen=True):
        smoothing: Annotated[float, Meta(gt=0, le=1)] = 0.3

    def __init__(self, node, params):
        super().__init__(node, params)
        self.spare = {}  # destination -> port -> bit/s at the tightest link that way

    def weights(self, destination):
        distances, known = self.node.distances(destination), self.spare.get(destination, {})
        fewest = min(distances.values(), default=0)
        return {
            port: known.get(port, port.capacity) for port, n in distances.items() if n == fewest
        }

    def on_tick(self):
        reports = [Estimate(self.node.id, 1e12)]  # nothing narrows the way to ourselves
        for destination in self.node.destinations:
            self.spare[destination] = self.weights(destination)  # forgets ports that have gone
            reports.append(Estimate(destination, max(self.spare[destination].values(), default=0)))
            self.node.reconsider(destination)
        for port in self.node.ports:
            for report in reports:
                self.node.send(port, report)

    def on_message(self, port, message):
        if isinstance(message, Estimate) and port in self.spare.get(message.destination, ()):
            known = self.spare[message.destination]
            spare = min(message.value, port.capacity * max(0.05, 1 - port.utilisation))
            known[port] += self.params.smoothing * (spare - known[port])

    def on_destination_lost(self, destination):
        self.spare.pop(destination, None)
