"""A simulated line of routers whose datagrams a test can record, forge and play again."""

from emulation.sim import Simulation
from emulation.topology import load
from protocol.wire.auth import Keys
from protocol.wire.codec import Header, encode, encode_blocks


class Tapped(Simulation):
    def __init__(self, topology="line:3", algorithm="shortest-path", **settings):
        self.recorded = []  # (sender, receiver, datagram)
        super().__init__(load(topology), algorithm, **settings)
        self.run(1.0)

    def _transmit(self, wire, datagram):
        self.recorded.append((wire.sender.name, wire.receiver.name, datagram))
        super()._transmit(wire, datagram)

    def neighbor(self, name, other):
        neighbors = self.routers[name].neighbors.by_port.items()
        return next((n for port, n in neighbors if port.router == self.ids[other]), None)

    def counters(self, name):
        return self.routers[name].context.counters

    def inject(self, name, interface, address, data):
        with self.acting(name) as router:
            router.receive(interface, address, data)

    def say(self, sender, receiver, *messages, body=None):
        """Speak in the sender's name, within its session."""
        neighbor = self.neighbor(sender, receiver)
        keys = Keys(self.routers[sender].context.settings.keys)
        source = self.hosts[sender].link_local
        for each in encode_blocks(messages, 1184) if body is None else [body]:
            neighbor.counter += 1
            header = Header(
                self.ids[sender], neighbor.token, neighbor.their_token, neighbor.counter
            )
            data = keys.sign(source, encode(header, each))
            self.inject(receiver, neighbor.port.interface, source, data)
