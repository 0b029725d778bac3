"""Traffic between two nodes, paced so that it costs little CPU. Each kind lasts for a block."""

import contextlib
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

IP_RECVTTL = 12
TTL = 64
CHUNK = bytes(1 << 16)  # written at once, so that it leaves in frames as large as offloads allow

nothing = contextlib.nullcontext


@contextlib.contextmanager
def repeating(action, every):
    """`action` returns how much has arrived. It must be something, in the block's second half."""
    done, arrived = threading.Event(), []

    def repeat():
        while not done.wait(every):
            arrived.append(action())

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(repeat)
        try:
            yield
        finally:
            done.set()
        running.result()
    assert sum(arrived[len(arrived) // 2 :]), "the traffic did not arrive"


def discard_waiting(receiver):
    count = 0
    with contextlib.suppress(BlockingIOError):
        while data := receiver.recv(1 << 18, socket.MSG_DONTWAIT):
            count += len(data)
    return count


@contextlib.contextmanager
def small_packets(source, target):
    """A thousand a second, in twenty flows."""

    def send():
        for sender in senders:
            with contextlib.suppress(OSError):  # no route
                sender.sendto(b"small", address)
        return discard_waiting(receiver)

    with contextlib.ExitStack() as stack:
        senders = [stack.enter_context(source.socket()) for _ in range(20)]
        receiver = stack.enter_context(target.socket())
        receiver.bind((target.ipv4, 0))
        address = receiver.getsockname()
        with repeating(send, every=0.02):
            yield


@contextlib.contextmanager
def bulk_tcp(source, target, address, segment=0):
    """One connection at about 25 Mbit/s. `segment` limits the bytes in each of its packets."""

    def send():
        with contextlib.suppress(BlockingIOError):
            sender.send(CHUNK)
        return discard_waiting(receiver)

    kind = socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_STREAM
    with source.socket(*kind) as sender, target.socket(*kind) as listener:
        listener.bind((address, 0))
        listener.listen()
        sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, segment)
        sender.settimeout(30)
        sender.connect(listener.getsockname())
        sender.setblocking(False)
        with listener.accept()[0] as receiver, repeating(send, every=0.02):
            yield


def hops(source, target, flows=32):
    """How many routers forwarded each of many flows, by their TTLs. None stands for a lost one."""
    found = set()
    with target.socket() as receiver:
        receiver.setsockopt(socket.IPPROTO_IP, IP_RECVTTL, 1)
        receiver.bind((target.ipv4, 0))
        receiver.settimeout(1)
        try:
            for _ in range(flows):
                with source.socket() as sender:
                    sender.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, TTL)
                    sender.sendto(b"?", receiver.getsockname())
            for _ in range(flows):
                ((_, _, ttl),) = receiver.recvmsg(1, 64)[1]
                found.add(TTL - int.from_bytes(ttl, sys.byteorder))
        except OSError:
            found.add(None)
    return found
