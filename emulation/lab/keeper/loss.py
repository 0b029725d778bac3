"""Random and size-dependent loss, as a filter that the kernel runs on each frame.

The filter is classic BPF, which unlike eBPF needs no privilege beyond the lab's own namespace.
"""

from typing import NamedTuple

from emulation.errors import LabError
from emulation.lab import system

_LOAD_LENGTH, _LOAD_WORD, _IF_GREATER, _IF_AT_LEAST, _RETURN = 0x80, 0x20, 0x25, 0x35, 0x06
_RANDOM_WORD = 0xFFFFF038  # SKF_AD_OFF + SKF_AD_RANDOM
_PASS, _DROP = 0, 2
_LARGEST = 0xFFFFFFFF


class Loss(NamedTuple):
    chance: float = 0.0
    over: int | None = None  # bytes of the whole frame

    def bytecode(self) -> str:
        program = [  # operation, instructions to skip if true and if false, operand
            (_LOAD_LENGTH, 0, 0, 0),
            (_IF_GREATER, 3, 0, self.over or _LARGEST),
            (_LOAD_WORD, 0, 0, _RANDOM_WORD),
            (_IF_AT_LEAST, 0, 1, round(self.chance * _LARGEST)),
            (_RETURN, 0, 0, _PASS),
            (_RETURN, 0, 0, _DROP),
        ]
        return ",".join([str(len(program)), *(" ".join(map(str, step)) for step in program)])


def command(port: str, loss: Loss, hook: str = "egress pref 1") -> str:
    """For `tc`. The port has a clsact qdisc, and with no loss it must have had this filter."""
    where = f"dev {port} {hook} protocol all"
    if loss == Loss():
        return f"filter delete {where}"
    return f"filter replace {where} handle 1 bpf bytecode '{loss.bytecode()}' direct-action"


def is_supported() -> bool:
    trial = ["qdisc add dev lo clsact", command("lo", Loss(0.5)), "qdisc delete dev lo clsact"]
    try:
        system.batch("tc", trial)
    except LabError:
        return False
    return True
