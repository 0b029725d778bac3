"""Feeding a live router arbitrary input. As a script this is the atheris target:

python -m tests.protocol.fuzz_router -max_total_time=300
"""

import sys


def feed(data):
    """Each piece of `data` is a block in a real session, or a raw datagram, or a pause."""
    from protocol.wire.codec import BLOCK, KINDS
    from tests.protocol.wire_pair import Tapped

    algorithms = ("adaptive", "q-routing", "cdrq", "drtd", "ants-model")
    sim = Tapped("ring:3", algorithms[len(data) % len(algorithms)], hello=1.0)
    while len(data) >= 2 and sim.neighbor("r0", "r1"):
        (choice, size), rest = data[:2], data[2:]
        piece, data = rest[:size], rest[size:]
        if choice == 0:
            sim.inject("r1", "eth0", sim.hosts["r0"].link_local, piece)
        elif choice == 1:
            sim.run(size / 200)
        else:
            kind = list(KINDS.values())[choice % len(KINDS)]
            if not kind.tail:
                piece = piece[: kind.fixed.size]
            piece = piece.ljust(kind.fixed.size, b"\0")
            sim.say("r0", "r1", body=BLOCK.pack(kind.code, len(piece)) + piece)
    sim.run(0.3)
    assert sim.neighbor("r1", "r2") and sim.neighbor("r2", "r1"), "a bystander was lost"


if __name__ == "__main__":
    import atheris

    with atheris.instrument_imports(include=["protocol"]):
        from protocol import learners, router  # noqa: F401

        for name in learners.BUILT_IN | learners.TRAINED:
            learners.find(name)
    atheris.Setup(sys.argv, feed)
    atheris.Fuzz()
