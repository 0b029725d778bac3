"""Settings shared by all tests, and what the markers mean."""

import os
from itertools import zip_longest

import hypothesis
import pytest

from emulation.errors import LabError
from emulation.lab import Lab
from emulation.lab.launch import obstacle

# These run only if `-m` names them. Whoever does wants an answer, so one that cannot run fails.
RUN_ONLY_ON_REQUEST = ("stock_kernel", "containers")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    # Linux may share the CPU by session (autogroups), and each daemon of a lab has its own.
    # Together in one, the workers would starve whenever a lab is busy.
    if hasattr(config, "workerinput"):
        os.setsid()


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    unasked = [marker for marker in RUN_ONLY_ON_REQUEST if marker not in config.option.markexpr]
    left_out = {item for item in items if any(map(item.get_closest_marker, unasked))}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]
    if hasattr(config, "workerinput"):  # a parallel run
        items[:] = in_turns(items)


def in_turns(items):
    """Files with labs mostly wait and the others compute, so taking turns keeps the CPU in use.

    Those with the most lab tests come first, or one worker would run the last of them alone.
    """
    files = {}
    for item in items:
        files.setdefault(item.path, []).append(item)

    def labs(file):
        return sum(bool(item.get_closest_marker("lab")) for item in file)

    waiting = sorted(filter(labs, files.values()), key=labs, reverse=True)
    computing = [file for file in files.values() if not labs(file)]
    turns = zip_longest(waiting, computing, fillvalue=())
    return [item for turn in turns for file in turn for item in file]


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("lab") and (reason := obstacle()):
        if os.environ.get("CI") == "true":  # where a skip would pass for a success
            pytest.fail(reason, pytrace=False)
        pytest.skip(reason)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and any(map(item.get_closest_marker, RUN_ONLY_ON_REQUEST)):
        report.outcome, report.longrepr = "failed", f"could not run: {call.excinfo.value}"
    if report.failed and call.when == "call":  # keep the logs of labs that came from fixtures
        fixtures = getattr(item, "funcargs", {}).values()
        for lab in {fixture for fixture in fixtures if isinstance(fixture, Lab)}:
            try:
                text = f"logs and routes are kept in {lab.save_diagnostics()}"
            except (LabError, OSError) as error:
                text = f"no logs: {error}"
            report.sections.append((f"lab {lab.name}", text))
    return report
