"""pyroute2's parsers for links and addresses, without the rest of pyroute2.

Its `__init__` imports every subsystem, which costs 11 MB and 0.15 s in each daemon. So the
package is registered unexecuted, and executed only if someone asks it for a top-level name.
"""

import importlib
import importlib.util
import sys
from typing import Any

from routerd.kernel.netlink import HEADER


def _defer_package(name: str) -> None:
    spec = None if name in sys.modules else importlib.util.find_spec(name)
    if spec is None or spec.loader is None:
        return
    loader, package = spec.loader, importlib.util.module_from_spec(spec)

    def on_missing(wanted: str) -> Any:
        if importlib.util.find_spec(f"{name}.{wanted}"):
            return importlib.import_module(f"{name}.{wanted}")
        del vars(package)["__getattr__"]
        loader.exec_module(package)
        return getattr(package, wanted)

    vars(package)["__getattr__"] = on_missing
    sys.modules[name] = package


_defer_package("pyroute2")

from pyroute2.netlink.rtnl.ifaddrmsg import ifaddrmsg  # noqa: E402
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg  # noqa: E402

__all__ = ["ifaddrmsg", "ifinfmsg", "parse"]


def parse(message_class: Any, body: bytes) -> Any:
    message = message_class(HEADER.pack(HEADER.size + len(body), 0, 0, 0, 0) + body)
    message.decode()
    return message
