"""Judging measurements, and the page that shows them."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

from emulation.scenario import judge, report
from emulation.scenario.reading import read
from emulation.scenario.results import Check, ProbeOutages, Remark, Results, Run, StreamSeries
from emulation.traffic import Totals

AWKWARD = "_<b>$x^$ & 東京"


def test_only_the_part_of_an_outage_inside_the_window_counts():
    probe = ProbeOutages("a", "b", [(1.0, 2.0), (5.0, 0.25)])
    assert judge.outage(probe, 0, 10, 1.0) == ("2,000 ms", False, 2.0)
    assert judge.outage(probe, 2.5, 10, 1.0) == ("500 ms", True, 0.5)
    assert judge.outage(probe, 6, 10, 0) == ("under 10 ms", True, 0)
    assert judge.outage(probe, 1.5, 2, 1.0) == ("500 ms, the whole time", False, 0.5)


def test_an_outage_that_outlasts_the_scenario_counts_whole_and_one_that_never_ends_fails():
    late = ProbeOutages("a", "b", [(9.0, 1.0)], last=(9.0, 2.5))
    assert judge.outage(late, 0, 10, 2.0, is_open=True) == ("2,500 ms", False, 2.5)
    late.ended = False
    endless = ("at least 2,500 ms, and it has not ended", False, 2.5)
    assert judge.outage(late, 0, 10, 60.0, is_open=True) == endless
    assert judge.outage(late, 0, 9.5, 60.0) == endless
    assert judge.outage(late, 0, 9.01, 1.0).holds


def test_loss_and_delay_need_packets_to_pass():
    some, none = Totals(0, 1, sent=100, delivered=99, delay=0.99), Totals(0, 1)
    assert judge.loss(some, 0.01).holds and not judge.loss(some, 0.009).holds
    assert judge.delay(some, 0.011).holds and not judge.delay(some, 0.009).holds
    assert not judge.loss(none, 1).holds and not judge.delay(none, 1).holds


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.sources = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_stands_alone_keeps_names_as_text_and_shows_a_broken_run(tmp_path):
    path = tmp_path / "scenario.toml"
    path.write_text(
        f"title = '{AWKWARD}'\ntopology = 'line:2'\nduration = '2s'\n"
        f"traffic.'{AWKWARD}' = {{rate = '1Mbit'}}\n"
        "event = [{at = '1s', do = 'down', link = ['r0', 'r1']}]\n"
        "expect = [{that = 'outage', from = 'r0', to = 'r1', at_most = '1s'}]",
        encoding="utf-8",
    )
    played = Run(
        AWKWARD,
        "1",
        checks=[Check("outage", AWKWARD, False)],
        warnings=[AWKWARD],
        history=[Remark(1.0, "r0", "warning", f"lost {AWKWARD}")],
        traffic={AWKWARD: StreamSeries([0.5, 1.5], [1e6, 1e6], [1e6, 0], [0, 1], [0.01, None])},
        probes=[ProbeOutages("r0", "r1", [(1, 1)])],
    )
    runs = [played, Run("broken", "2", error=AWKWARD)]
    facts = {"started": "", "machine": "", "seed": 0, "duration": 2, "topology": {}}
    page = Page(report.render(read(path), Results(title=AWKWARD, runs=runs, **facts)))
    assert not page.tags & {"b", "script", "link"}
    assert {f"✗ {AWKWARD}", f"broken: {AWKWARD}", "not measured", "failed"} <= set(page.texts)
    assert {f"lost {AWKWARD}", "total loss", "longest outage"} <= set(page.texts)
    assert len(page.sources) == 4
    for source in page.sources:
        svg = base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"), validate=True)
        assert AWKWARD in ElementTree.fromstring(svg).itertext()
