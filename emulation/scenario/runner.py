"""Playing a scenario with each of its daemons, into a folder of results."""

import re
import sys
from datetime import UTC, datetime
from pathlib import Path

from emulation.errors import InputError
from emulation.measure import machine
from emulation.scenario import archive, player, report
from emulation.scenario.model import Scenario
from emulation.scenario.results import Check, Results, Run
from emulation.scenario.simulated import player as simulated


def run_all(scenario: Scenario, out: Path, lab_name: str | None = None) -> Results:
    _claim(out)
    for note in archive.save(scenario, out):
        print(note, file=sys.stderr)
    topology = scenario.topology
    results = Results(
        title=scenario.title,
        started=datetime.now(UTC).isoformat(timespec="seconds"),
        machine=machine.description(),
        seed=scenario.seed,
        simulated=scenario.simulated,
        duration=scenario.duration,
        topology={
            "name": topology.name,
            "routers": topology.routers,
            "links": topology.links,
            "hosts": topology.hosts,
            "switches": topology.switches,
        },
    )
    for number, daemon in enumerate(scenario.daemons, 1):
        print(f"{daemon} on {topology.name}, for {scenario.duration:g} s", flush=True)
        folder = out / f"{number}-{re.sub(r'[^A-Za-z0-9_.-]', '_', daemon)[:60]}"
        if scenario.simulated:
            run = simulated.play(scenario, daemon, _say)
        else:
            run = player.play(scenario, daemon, folder, _say, lab_name)
        _summarise(run)
        results.runs.append(run)
        results.passed = number == len(scenario.daemons) and all(r.passed for r in results.runs)
        results.save(out / "results.json")  # each time, so that Ctrl-C keeps what is finished
    (out / "report.html").write_text(report.render(scenario, results), encoding="utf-8")
    return results


def _claim(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
        if any(out.iterdir()):
            raise InputError(f"--out {out}: is not empty; name a new folder")
    except OSError as error:
        raise InputError(f"--out {out}: {error.strerror}") from None


def _say(text: str) -> None:
    print(f"  {text}", flush=True)


def _summarise(run: Run) -> None:
    for check in filter(None, (*run.checks, run.total_loss, run.longest_outage)):
        _say(f"{_verdict(check):<6}{check.expected}: {check.found}")
    for warning in run.warnings:
        _say(f"warning: {warning}")
    if run.error:
        _say(f"ERROR {run.error}")


def _verdict(check: Check) -> str:
    return "-" if not check.required else "pass" if check.holds else "FAIL"
