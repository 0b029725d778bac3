"""A real Prometheus scrapes a lab, with the alert rules and the dashboard that are shipped."""

import json
import math
import re
import subprocess
import urllib.request
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

from emulation.lab import Lab
from emulation.monitoring import ALERTS, DASHBOARD
from tests.emulation.view.conftest import PATIENT
from tests.polling import eventually

DOCS = Path(__file__).parents[3] / "docs" / "routers" / "monitoring.md"
RULES = [it for it in yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"] if "alert" in it]
LINK = 'instance="a", interface="eth0", neighbor="10.0.0.2"'


@pytest.fixture(scope="module")
def lab():
    checked = {"r0": {"checks": [{"prefix": "10.0.0.1/32", "ping": ["10.0.0.1"]}]}}
    with Lab("ring:3", config=PATIENT, overrides=checked) as lab:
        lab.wait_until_routed()
        yield lab


@pytest.fixture(scope="module")
def api(require, routerlab):
    require("prometheus")
    process = routerlab("prometheus", "--port", 0)
    line = process.stdout.readline()
    assert line, process.stderr.read()
    base = line.split()[-1].removesuffix("/alerts")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def api(path, **arguments):
        with direct.open(f"{base}/api/v1/{path}?{urlencode(arguments)}", timeout=30) as response:
            return json.load(response)["data"]

    eventually(lambda: values(api, "sum(routerd_neighbors)") == [6], timeout=60)
    return api


def values(api, query):
    found = (float(series["value"][1]) for series in api("query", query=query)["result"])
    return [value for value in found if math.isfinite(value)]


def firing(api):
    alerts = (alert for alert in api("alerts")["alerts"] if alert["state"] == "firing")
    return {alert["annotations"]["summary"] for alert in alerts}


@pytest.mark.lab
def test_a_cut_fires_the_alert_at_both_ends_and_the_repair_clears_it(api, lab):
    eventually(lambda: firing(api) == set())
    lab.link_down("r0", "r1")
    expected = {"r0 has lost r1 on eth0", "r1 has lost r0 on eth0"}
    eventually(lambda: firing(api) == expected)
    lab.link_up("r0", "r1")
    eventually(lambda: firing(api) == set())


@pytest.mark.lab
def test_every_dashboard_query_returns_data(api, lab):
    lab.link_down("r1", "r2")  # for the time that kernel writes take
    lab.link_up("r1", "r2")
    dashboard = json.loads(DASHBOARD.read_text())
    variables = {"__rate_interval": "1m"}
    for variable in dashboard["templating"]["list"][1:]:
        metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
        choices = api(f"label/{label}/values", **{"match[]": metric})
        assert len(choices) == len(lab.routers)
        variables[variable["name"]] = variable.get("allValue", choices[0])
    queries = [
        re.sub(r"\$(\w+)", lambda match: variables[match[1]], target["expr"])
        for panel in dashboard["panels"]
        for target in panel.get("targets", [])
    ]
    assert len(queries) > 20

    def all_have_data():
        assert [query for query in queries if not values(api, query)] == []
        return True

    eventually(all_have_data)


@pytest.mark.lab
def test_the_docs_and_the_alerts_name_the_metrics_that_exist(api):
    exported = {name for name in api("metadata") if name.startswith("routerd_")}
    first_column = re.findall(r"^\|([^|]+)", DOCS.read_text(), re.MULTILINE)
    documented = re.findall(r"`(routerd_\w+)`", "".join(first_column))
    assert set(documented) == exported
    assert set(re.findall(r"routerd_\w+", ALERTS.read_text())) <= exported


def test_each_alert_fires_on_its_own_trouble_only(require, tmp_path):
    require("promtool")
    series = {  # alert: its metric, healthy values and troubled values, 15 s apart
        "RouterdDown": ('up{job="routerd"}', "1x40", "1x20 0x20"),
        "RouterdNeighborLost": ('routerd_link_up{interface="eth1"}', "0x20 1x20", "1x20 0x20"),
        "RouterdDestinationsLost": ("routerd_destination_up", "1x20 0 1x20", "1x20 0x20"),
        "RouterdNeighborFlapping": ("routerd_neighbor_losses_total", "0x30 1x10", "0+1x40"),
        "RouterdLinkSaturated": (f"routerd_link_overload_ratio{{{LINK}}}", "0x38 2 0", "1.3x40"),
        "RouterdLinkLossy": (f"routerd_link_loss_ratio{{{LINK}}}", "0.002x40", "0.09x40"),
        "RouterdCapacityFell": (
            f"routerd_link_capacity_bytes_per_second{{{LINK}}}",
            "1e9x9 1e6x15 8e5x15",  # the first is a guess
            "1e9x9 1e6x15 1e5x15",
        ),
        "RouterdCheckFailing": ('routerd_check_state{state="failing"}', "0x40", "0x20 1x20"),
        "RouterdCircuitDown": ('routerd_circuits{role="ingress", state="down"}', "0x40", "1x40"),
        "RouterdKernelWritesFailing": ("routerd_kernel_write_errors_total", "0x38 1x2", "0+1x40"),
        "RouterdDroppingDatagrams": ("routerd_dropped_total", "0+1x40", "0+15x40"),
        "RouterdTimersLate": ("routerd_late_timers_total", "0+1x40", "0+30x40"),
    }
    assert list(series) == [rule["alert"] for rule in RULES]
    assert all(f"`{alert}`" in DOCS.read_text() for alert in series)
    joined = {
        f'routerd_link_up{{{LINK}, neighbor_name="paris"}}': "1x40",
        f'routerd_link_capacity_info{{{LINK}, source="learned"}}': "_x10 1x30",
    }
    named = {"RouterdLinkSaturated", "RouterdLinkLossy", "RouterdCapacityFell"}
    tests = [
        {
            "interval": "15s",
            "input_series": [
                {"series": metric, "values": troubled if name == alert else healthy}
                for name, (metric, healthy, troubled) in series.items()
            ]
            + [{"series": metric, "values": values} for metric, values in joined.items()],
            "promql_expr_test": [
                {
                    "expr": 'count by (alertname, neighbor_name) (ALERTS{alertstate="firing"})',
                    "eval_time": "10m",
                    "exp_samples": [
                        {
                            "labels": f'{{alertname="{alert}"'
                            + (', neighbor_name="paris"}' if alert in named else "}"),
                            "value": 1,
                        }
                    ],
                }
            ],
        }
        for alert in series
    ]
    path = tmp_path / "tests.yml"
    suite = {"rule_files": [str(ALERTS)], "evaluation_interval": "15s", "tests": tests}
    path.write_text(yaml.safe_dump(suite))
    done = subprocess.run(["promtool", "test", "rules", path], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
