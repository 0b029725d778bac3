"""Markdown tables from a folder's results."""

import re
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence

from emulation.bench.catalogue import EXPERIMENTS, FIGURES
from emulation.bench.results import Result
from emulation.lab.peers import PEERS, Bird, OptimisedBird
from protocol import learners

WITHHELD = "no figure"
# Times until a condition held. If a run lacks one, the condition never did.
_NEVER = {"settled", "settled_fallen", "settled_recovered", "returned", "back", "filled_after"}

_HEADLINES = {
    "Loss under load": ("load", "loss"),
    "Highest load with at most 1% loss": ("highest", "highest"),
    "Loss after the demands change": ("change", "loss"),
    "Loss after a link fails": ("failure", "loss"),
    "Extra hops at 10% load": ("return", "stretch"),
    "TCP goodput": ("tcp", "goodput"),
    "Bulk TCP goodput": ("bulk", "goodput"),
    "Loss under shifting demands": ("shifting", "loss"),
    "Web transfers, mean time": ("web", "time"),
    "Web transfers, median time": ("web", "time_median"),
    "Download time": ("download", "time"),
    "One long transfer": ("download", "long"),
    "Uplinks, download speed": ("uplinks", "speed"),
    "Uplinks, loss": ("uplinks", "loss"),
    "Loss with hidden bottlenecks": ("hidden", "loss"),
    "Hidden uplinks, loss": ("hidden-uplinks", "loss"),
    "Hidden uplinks, download speed after load": ("hidden-uplinks", "speed_after"),
    "Loss after a hidden bottleneck slows": ("rate-change", "loss_fallen"),
    "Loss after it recovers": ("rate-change", "loss_recovered"),
    "Loss beside a lossy link": ("lossy", "loss"),
    "Loss beside a link that drops large packets": ("large-loss", "loss"),
    "One transfer, CUBIC": ("transfer", "goodput"),
    "One transfer, BBR": ("transfer-bbr", "goodput"),
    "One transfer with offloads, retransmits": ("gigabit", "retransmits"),
    "Path changes of a voice call": ("calls", "call_moves"),
    "A transfer across a switch": ("lan", "goodput"),
    "Parallel transfers, share of all paths' capacity": ("parallel", "filled"),
    "Transfers between all edge routers, share of a link": ("fat-tree", "share"),
    "Loss in spells of load": ("spells", "loss"),
    "Outage, carrier lost": ("carrier", "outage"),
    "Outage, silent loss": ("silent", "outage"),
    "Cold start": ("start", "start"),
    "Cold start, all at once": ("start-all", "start"),
    "Mobility, pings answered in second 2 after a move": ("mobility", "answered_2"),
    "Mobility, pings answered from second 4 on": ("mobility", "answered_later"),
    "Mobility, control traffic sent per router": ("mobility", "control_sent"),
    "Mobility, CPU per router": ("mobility", "cpu"),
    "CPU per router under load": ("load", "cpu"),
    "CPU per router on an idle LAN": ("lan-idle", "cpu"),
    "Idle CPU per router": ("idle", "cpu"),
    "PSS per router": ("idle", "pss"),
    "Idle control traffic per link": ("idle", "control"),
}
_PAIRED = {
    "Web, mean time relative to optimised OSPF's": ("web", "time", OptimisedBird.name),
    "Web, median relative to optimised OSPF's": ("web", "time_median", OptimisedBird.name),
    "Idle CPU relative to BIRD's": ("idle", "cpu", Bird.name),
    "CPU under load relative to BIRD's": ("load", "cpu", Bird.name),
    "CPU on an idle LAN relative to BIRD's": ("lan-idle", "cpu", Bird.name),
}
_LEARNER_COLUMNS = {
    "loss": ("load", "loss"),
    "mean delay": ("load", "delay"),
    "widest range of a link's load": ("load", "swing_most"),
    "overruled by the loop guard": ("load", "overruled"),
    "control traffic's share of a link, at most": ("load", "control_peak"),
    "CPU per router": ("load", "cpu"),
    "loss after a failure": ("failure", "loss"),
    "extra hops at 10% load": ("return", "stretch"),
}


class Grid:
    """Results by experiment, network and daemon; each cell holds one for every seed."""

    def __init__(self, results: Sequence[Result]) -> None:
        self.results = results
        sizes = {result.case.network: result.routers for result in results}
        self.networks = sorted(sizes, key=lambda network: (sizes[network], network))
        self.daemons = sorted({result.case.daemon for result in results}, key=_daemon_order)
        self._cells: dict[tuple[str, str, str], list[Result]] = defaultdict(list)
        for result in results:
            case = result.case
            self._cells[case.experiment, case.network, case.daemon].append(result)

    def runs(self, experiment: str, network: str, daemon: str) -> list[Result]:
        return self._cells.get((experiment, network, daemon), [])

    def main_daemons(self) -> list[str]:
        """The default learner and the peers; all daemons if that still makes a readable table."""
        main = [name for name in self.daemons if name == learners.DEFAULT or name in PEERS]
        return self.daemons if len(self.daemons) <= 6 or not main else main

    def cell(
        self, experiment: str, figure: str, network: str, daemon: str, spread: bool = False
    ) -> str:
        """The mean over the seeds, and with `spread` their range."""
        runs = self.runs(experiment, network, daemon)
        trusted = [run for run in runs if not run.withheld]
        values = [run.figures[figure] for run in trusted if figure in run.figures]
        if not trusted:
            return WITHHELD if runs else ""
        if figure in _NEVER and len(values) < len(trusted):
            return "never" if not values else f"in {len(values)} of {len(trusted)} runs"
        if not values:
            return ""
        kind = FIGURES[figure]
        mean, low, high = kind.text(statistics.fmean(values)), min(values), max(values)
        if spread and kind.number(low) != kind.number(high):
            return f"{mean} ({kind.number(low)} to {kind.number(high)})"
        return mean

    def ratio(self, experiment: str, figure: str, network: str, daemon: str, peer: str) -> str:
        """To the peer's figure with the same seed, and so the same traffic: the mean over seeds."""
        ours, theirs = (
            {run.case.seed: run.figures.get(figure) for run in self.runs(experiment, network, name)}
            for name in (daemon, peer)
        )
        ratios = [a / b for seed, a in ours.items() if a and (b := theirs.get(seed))]
        return f"{statistics.fmean(ratios):.2f}×" if ratios else ""


def summary(grid: Grid) -> str:
    daemons, rows = grid.main_daemons(), []
    for title, (experiment, figure) in _HEADLINES.items():
        for network in grid.networks:
            cells = [grid.cell(experiment, figure, network, daemon) for daemon in daemons]
            if any(cells):
                rows.append([title, network, *cells])
                title = ""
    for title, (experiment, figure, peer) in _PAIRED.items():
        for network in grid.networks:
            cells = [grid.ratio(experiment, figure, network, name, peer) for name in daemons]
            if sum(map(bool, cells)) > 1:
                rows.append([title, network, *cells])
                title = ""
    return _table(["", "network", *daemons], rows)


def all_learners(grid: Grid) -> dict[str, str]:
    """A table for each network on which daemons ran that the summary has no room for."""
    tables = {}
    for network in grid.networks:
        ran = [daemon for daemon in grid.daemons if grid.runs("load", network, daemon)]
        if set(ran) - set(grid.main_daemons()):
            rows = [
                [
                    daemon,
                    *(grid.cell(*column, network, daemon) for column in _LEARNER_COLUMNS.values()),
                ]
                for daemon in ran
            ]
            tables[network] = _table(["daemon", *_LEARNER_COLUMNS], rows)
    return tables


def details(grid: Grid, experiment: str) -> str:
    figures, rows = EXPERIMENTS[experiment].figures, []
    for network in grid.networks:
        for daemon in grid.daemons:
            if runs := grid.runs(experiment, network, daemon):
                first = grid.cell(experiment, figures[0], network, daemon, spread=True)
                others = [grid.cell(experiment, name, network, daemon) for name in figures[1:]]
                others = ["" if cell == WITHHELD else cell for cell in others]
                expiries = sum(run.ttl_expiries for run in runs)
                seeds = sum(not run.withheld for run in runs)
                rows.append([network, daemon, first, *others, str(expiries), str(seeds)])
    labels = [FIGURES[name].label for name in figures]
    return _table(["network", "daemon", *labels, "TTL expiries", "runs"], rows)


def withheld(grid: Grid) -> str:
    rows = [
        [run.case.experiment, run.case.network, run.case.daemon, str(run.case.seed), run.withheld]
        for run in grid.results
        if run.withheld
    ]
    return _table(["experiment", "network", "daemon", "seed", "reason"], rows)


def escape(text: str) -> str:
    return re.sub(r"([\\|<>\[\]*`&])", r"\\\1", " ".join(text.split()))


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Empty if there are no rows. Columns without any entry are left out."""
    kept = [column for column in range(len(header)) if any(row[column] for row in rows)]

    def line(cells: Iterable[str]) -> str:
        return f"| {' | '.join(cells)} |"

    head, *body = (line(escape(row[column]) for column in kept) for row in (header, *rows))
    return "\n".join([head, line("---" for _ in kept), *body]) if rows else ""


def _daemon_order(name: str) -> tuple[int, str]:
    order = [learners.DEFAULT, *PEERS, *learners.BUILT_IN]
    base = name.partition(" ")[0]
    return (order.index(base) if base in order else len(order), name)
