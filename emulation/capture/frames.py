"""routerd's packets as the scapy layers dissect them, and reading them from a pcap file."""

import struct
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from scapy.error import Scapy_Exception
from scapy.layers.inet6 import IPv6  # noqa: F401 (importing it teaches Ether about IPv6)
from scapy.packet import Packet
from scapy.utils import PcapReader

from emulation.errors import InputError
from emulation.layers import NAMES, PORT, Block, Datagram, Message
from protocol.shared.spelling import suggest


@dataclass(frozen=True)
class Frame:
    """`sender` and `receiver` are routers in a lab, and IP addresses in a file."""

    sender: str
    receiver: str
    packet: Packet  # the whole frame, with its `time`
    messages: list[Message]  # those of the types that were asked for

    def lines(self) -> list[str]:
        """A line for each message, and one for each part that could not be dissected."""
        clock = datetime.fromtimestamp(float(self.packet.time)).strftime("%H:%M:%S.%f")
        texts = [message.mysummary() for message in self.messages] + _oddities(self.packet)
        return [f"{clock} {self.sender} > {self.receiver}  {text}" for text in texts or ["empty"]]


def read_pcap(path: Path, types: Collection[str] = ()) -> Iterator[Frame]:
    """routerd's frames in a pcap or pcapng file."""
    return of_types(_stored(path), types)


def _stored(path: Path) -> Iterator[tuple[str, str, Packet]]:
    try:
        with PcapReader(str(path)) as reader:
            for packet in reader:
                udp = packet.getlayer("UDP")
                if udp and (ip := udp.underlayer) and PORT in (udp.sport, udp.dport):
                    datetime.fromtimestamp(float(packet.time))  # raises for an absurd time
                    yield ip.src, ip.dst, packet
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    except (Scapy_Exception, ValueError, OverflowError, struct.error, EOFError) as error:
        raise InputError(f"{path}: not a pcap file, or a damaged one ({error})") from None


def of_types(packets: Iterable[tuple[str, str, Packet]], types: Collection[str]) -> Iterator[Frame]:
    known = list(NAMES.values())
    for name in types:
        if name not in known:
            raise InputError(f"no message type is named {name!r}{suggest(name, known)}")

    def frames() -> Iterator[Frame]:
        for sender, receiver, packet in packets:
            messages = packet[Datagram].messages if Datagram in packet else []
            wanted = [item for item in messages if not types or NAMES[item.type_code] in types]
            if wanted or not types:
                yield Frame(sender, receiver, packet, wanted)

    return frames()


def _oddities(packet: Packet) -> list[str]:
    datagram = packet.getlayer(Datagram)
    if datagram is None or datagram.magic != Datagram().magic:
        return ["not a routerd datagram"]
    found = []
    if datagram.version != Datagram().version:
        found.append(f"protocol version {datagram.version}")
    for block in datagram.blocks:
        if not isinstance(block, Block):
            found.append("malformed block")
        elif block.type not in NAMES:
            found.append(f"unknown type {block.type}, {block.length} bytes")
        elif sum(len(item) for item in block.messages if isinstance(item, Message)) != block.length:
            found.append(f"malformed {NAMES[block.type]}")
    return found
