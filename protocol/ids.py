"""Destination ids: 32-bit numbers, written as dotted quads."""

from ipaddress import IPv4Address

NOWHERE = 0  # stands for "discard" where a prefix needs a destination
FIRST_SHARED = 0xF000_0000  # from here up, an id names a prefix that several routers announce


def is_router(destination: int) -> bool:
    return NOWHERE < destination < FIRST_SHARED


def dotted(destination: int) -> str:
    return str(IPv4Address(destination))


def labelled(router: int, name: str | None) -> str:
    return f"{dotted(router)} ({name})" if name else dotted(router)


def duplicate_id_text(router_id: int, where: str) -> str:
    return (
        f"duplicate router id {dotted(router_id)}: another router {where} uses it too; "
        "give one of them its own router_id"
    )
