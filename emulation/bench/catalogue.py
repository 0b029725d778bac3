"""The experiments and the figures that each gives, in the order in which they run in a lab."""

from typing import NamedTuple

USUAL_LOAD = 0.9
_SCALES = {"%": 100, "ms": 1e3, "s": 1, "kbit/s": 1e-3, "Mbit/s": 1e-6, "MB": 1e-6, "": 1}


class Figure(NamedTuple):
    """Results hold it in base units: ratios, seconds, bit/s and bytes."""

    label: str
    unit: str
    decimals: int
    resolution: float = 0.0  # the probe's interval, below which an outage cannot be seen

    def number(self, value: float) -> str:
        if 0 <= value < self.resolution / 2:
            return f"under {self.number(self.resolution)}"
        return f"{round(value * _SCALES[self.unit], self.decimals) + 0.0:.{self.decimals}f}"

    def text(self, value: float) -> str:
        return f"{self.number(value)}{'' if self.unit in ('%', '') else ' '}{self.unit}"


class Experiment(NamedTuple):
    title: str
    figures: tuple[str, ...]
    load: float | None = None  # its usual one, if `--load` is part of what it measures
    network: str = "sndlib/nobel-us"  # unless the user names one


FIGURES = {
    "cpu": Figure("CPU per router", "%", 2),
    "cpu_all": Figure("CPU of all routers", "%", 1),
    "pss": Figure("PSS per router", "MB", 1),
    "rss": Figure("RSS per router", "MB", 1),
    "control": Figure("control traffic per link", "kbit/s", 1),
    "control_sent": Figure("control traffic sent per router", "kbit/s", 1),
    "control_peak": Figure("control traffic's share of a link, at most", "%", 2),
    "writes": Figure("kernel writes/s per router", "", 2),
    "outage": Figure("median outage", "ms", 0, 0.001),
    "outage_least": Figure("shortest outage", "ms", 0, 0.001),
    "outage_most": Figure("longest outage", "ms", 0, 0.001),
    "trip_most": Figure("slowest packet", "ms", 0),
    "loss": Figure("loss", "%", 2),
    "from": Figure("measured from", "s", 0),
    "settled": Figure("loss within 1% after", "s", 0),
    "delay": Figure("mean delay", "ms", 0),
    "stretch": Figure("extra hops", "%", 1),
    "busiest": Figure("load of the busiest link", "%", 0),
    "swing": Figure("range of that load", "%", 0),
    "swing_most": Figure("widest range of a link's load", "%", 0),
    "overruled": Figure("overruled by the loop guard", "%", 1),
    "highest": Figure("highest load", "%", 0),
    "returned": Figure("extra hops within 5% after", "s", 0),
    "goodput": Figure("goodput", "Mbit/s", 1),
    "carried": Figure("share of the demand carried", "%", 1),
    "retransmitted": Figure("retransmitted", "%", 2),
    "reordered": Figure("reordered", "%", 3),
    "start": Figure("all pairs deliver after", "s", 2),
    "reroute_few": Figure("outage with 10 prefixes", "ms", 0, 0.002),
    "reroute_many": Figure("outage with 10,000 prefixes", "ms", 0, 0.002),
    "loss_most": Figure("loss under the worst matrix", "%", 2),
    "time": Figure("mean time", "ms", 0),
    "time_median": Figure("median time", "ms", 0),
    "time_99": Figure("99th percentile", "ms", 0),
    "time_most": Figure("longest time", "ms", 0),
    "transfers": Figure("transfers", "", 0),
    "unfinished": Figure("unfinished", "", 0),
    "speed": Figure("download speed as a share of the best path", "%", 0),
    "speed_after": Figure("the same after the load", "%", 0),
    "long": Figure("long transfer", "Mbit/s", 1),
    "loss_fallen": Figure("loss after the link slows", "%", 2),
    "settled_fallen": Figure("loss within 1% after", "s", 0),
    "loss_recovered": Figure("loss after it recovers", "%", 2),
    "settled_recovered": Figure("loss within 1% after", "s", 0),
    "back": Figure("time to return to the repaired link", "s", 0),
    "retransmits": Figure("retransmits", "", 0),
    "moves": Figure("most path changes of a transfer", "", 0),
    "call_moves": Figure("most path changes of a call", "", 0),
    "detoured": Figure("on a detour", "%", 1),
    "filled": Figure("share of all paths' capacity", "%", 1),
    "filled_least": Figure("share in the worst second", "%", 1),
    "filled_after": Figure("at least 95% after", "s", 0),
    "share": Figure("mean share of a link", "%", 1),
    "share_least": Figure("slowest transfer's share", "%", 1),
    "loss_first": Figure("loss in the first spell", "%", 2),
    "loss_spell": Figure("loss in the worst later spell", "%", 2),
    "answered_1": Figure("pings answered in second 1", "%", 1),
    "answered_2": Figure("in second 2", "%", 1),
    "answered_3": Figure("in second 3", "%", 1),
    "answered_later": Figure("from second 4 on", "%", 1),
    "answered_least": Figure("in the worst of those", "%", 1),
    "cut": Figure("links cut by a move", "", 1),
}

_COST = ("cpu", "cpu_all", "pss", "control", "control_peak", "writes")
_IDLE = ("cpu", "cpu_all", "pss", "rss", "control", "control_peak")
_ANSWERED = ("answered_1", "answered_2", "answered_3", "answered_later", "answered_least")
_OUTAGE = ("outage", "outage_least", "outage_most", "trip_most")
_STEADY = ("loss", "from", "settled", "delay", "stretch", "busiest", "swing", "swing_most")
_TCP = ("retransmitted", "reordered")
_WEB = ("time", "time_median", "time_99", "transfers", "unfinished")
_UPLINKS = ("speed", "loss", "settled", "speed_after")
_RATE_CHANGE = ("loss_fallen", "settled_fallen", "loss_recovered", "settled_recovered")
_DAMAGE = ("loss", "settled", "back")
_LONE = ("goodput", "retransmits", "moves", "detoured")
_CALLS = ("call_moves", "delay", "trip_most", "loss", "goodput", "moves")
_PARALLEL = ("filled", "filled_least", "filled_after", "moves")
_SPELLS = ("loss", "loss_spell", "loss_first")
_FAST_TRIANGLE = "detour:30,30"
_THREE_PATHS, _TRIANGLE = "uplinks:2,6,16", "detour:5,5"

EXPERIMENTS = {
    "idle": Experiment("Cost when idle", _IDLE),
    "carrier": Experiment("Outage when a link loses carrier", _OUTAGE),
    "silent": Experiment("Outage when a link silently loses everything", _OUTAGE),
    "load": Experiment("Steady load", (*_STEADY, "overruled", *_COST), USUAL_LOAD),
    "highest": Experiment("Highest load with at most 1% loss", ("highest",)),
    "change": Experiment("A new demand matrix, at 85% of its optimum", ("loss", "from", "settled")),
    "failure": Experiment("A link fails, at 85% of the new optimum", ("loss", "from", "settled")),
    "return": Experiment("The load falls to 10%", ("stretch", "from", "returned", "loss")),
    "tcp": Experiment(
        "TCP that follows the demand matrix", ("goodput", "carried", *_TCP), USUAL_LOAD
    ),
    "bulk": Experiment("Bulk TCP without a rate limit", ("goodput", *_TCP)),
    "start": Experiment("Cold start, one router after another", ("start",)),
    "start-all": Experiment("Cold start, all routers at once (limited by CPU)", ("start",)),
    "prefixes": Experiment("Reroute of 10 and 10,000 prefixes", ("reroute_few", "reroute_many")),
    "shifting": Experiment("Demands that keep shifting", ("loss", "loss_most", "delay"), 0.85),
    "web": Experiment("Web transfers between hosts", _WEB, 0.75),
    "download": Experiment(
        "Downloads on an idle network", ("time", "time_most", "speed", "long"), None, "detour:2,20"
    ),
    "uplinks": Experiment("Downloads and load on unequal paths", _UPLINKS, 0.8, _THREE_PATHS),
    "hidden": Experiment("Steady load, hidden bottlenecks", (*_STEADY, *_COST), USUAL_LOAD),
    "hidden-uplinks": Experiment("Unequal paths, hidden bottlenecks", _UPLINKS, 0.8, _THREE_PATHS),
    "rate-change": Experiment(
        "A hidden bottleneck slows and recovers", _RATE_CHANGE, 0.8, _THREE_PATHS
    ),
    "lossy": Experiment("A link drops packets at random", _DAMAGE, 0.4, _TRIANGLE),
    "large-loss": Experiment("A link drops every large packet", _DAMAGE, 0.4, _TRIANGLE),
    "transfer": Experiment("One CUBIC transfer", _LONE, None, _FAST_TRIANGLE),
    "transfer-bbr": Experiment("One BBR transfer", _LONE, None, _FAST_TRIANGLE),
    "gigabit": Experiment("One transfer, with offloads", _LONE, None, "uplinks:1000,1000"),
    "calls": Experiment("Ten voice calls beside a transfer", _CALLS, None, _FAST_TRIANGLE),
    "lan": Experiment("A transfer beside another on one switch", _LONE, None, "lan:4"),
    "parallel": Experiment(
        "Parallel transfers, as many as there are paths", _PARALLEL, None, "uplinks:5,5,5,5"
    ),
    "fat-tree": Experiment(
        "Transfers between all edge routers", ("share", "share_least", "moves"), None, "fattree:4"
    ),
    "spells": Experiment("Load that stops and starts, in five spells", _SPELLS, 0.85, "ring:12"),
    "lan-idle": Experiment(
        "Cost of an idle LAN", ("cpu", "cpu_all", "pss", "control_sent"), None, "lan:25"
    ),
    "mobility": Experiment(
        "Pings between moving routers", (*_ANSWERED, "control_sent", "cpu", "cut"), None, "lan:25"
    ),
}


def describe(figures: dict[str, float]) -> str:
    return ", ".join(f"{FIGURES[k].label} {FIGURES[k].text(v)}" for k, v in figures.items())
