"""Alert rules and a Grafana dashboard for routerd, and a Prometheus set-up that uses them.

Both expect the job `routerd`, and name a router by its `instance` label.
"""

import json
import shutil
from pathlib import Path

ALERTS = Path(__file__).with_name("alerts.yml")
DASHBOARD = Path(__file__).with_name("dashboard.json")

__all__ = ["ALERTS", "DASHBOARD", "write_config"]


def write_config(directory: Path, targets: str | Path, interval: str = "1s") -> Path:
    """Write prometheus.yml, which is returned, with the alert rules and the dashboard beside it.

    `targets` is a file for Prometheus's `file_sd_configs`, absolute or relative to `directory`.
    """
    directory.mkdir(parents=True, exist_ok=True)
    for source in (ALERTS, DASHBOARD):
        shutil.copyfile(source, directory / source.name)
    config = directory / "prometheus.yml"
    config.write_text(
        f"global:\n"
        f"  scrape_interval: {interval}\n"
        f"  evaluation_interval: {interval}\n"
        f"rule_files: [{ALERTS.name}]\n"
        f"scrape_configs:\n"
        f"  - job_name: routerd\n"
        f"    file_sd_configs:\n"
        f"      - files: [{json.dumps(str(targets), ensure_ascii=False)}]\n",
        encoding="utf-8",
    )
    return config
