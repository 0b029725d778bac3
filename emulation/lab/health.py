"""What is wrong with a lab, as its routers see it. The faults that were set play no part."""

from typing import Any

import msgspec

from emulation.errors import LabError
from emulation.lab.history import ask
from emulation.lab.lab import Lab


class Trouble(msgspec.Struct):
    """All that the routers report of one link, or of one router."""

    subject: str
    link: int | None  # as in `routerlab status`
    reports: list[dict[str, Any]]  # the problems of `routerd health`, each with its `router`


def troubles(lab: Lab) -> list[Trouble]:
    """Links come first, since the rest often follows from them."""
    if not lab.runs_routerd:
        raise LabError(f"this lab runs {lab.daemon_name}, and only routerd reports its health")
    found: dict[str, Trouble] = {}
    running, crashes = lab.running(), lab.crashes()
    for router in lab.routers:
        if router in running:
            answer = ask(lab, router, "health")
            problems = answer["problems"] if answer else [_silence("does not answer")]
        else:
            problems = [_silence(crashes[router])] if router in crashes else []
        links = {interface.name: interface.link for interface in lab.interfaces(router)}
        for problem in problems:
            subject = f"router {router}"
            if (index := links.get(problem["details"].get("interface"))) is not None:
                subject = f"link {index}, {lab.built_link(index).a} – {lab.built_link(index).b}"
            elif problem["kind"] == "destination":
                subject = f"router {problem['details']['name'] or problem['details']['router_id']}"
            trouble = found.setdefault(subject, Trouble(subject, index, []))
            trouble.reports.append(problem | {"router": router})
    return sorted(found.values(), key=lambda trouble: (trouble.link is None, trouble.link))


def _silence(how: str) -> dict[str, Any]:
    remedy = "see its log, which `routerlab status` names"
    text = f"the daemon {how}"
    return {"kind": "daemon", "text": text, "remedy": remedy, "since": None, "details": {}}
