"""`routerlab view` on a real lab: its page in Chromium, and whom its server refuses."""

import http.client
import json
import re
import subprocess
import threading
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import urlsplit

import pytest

from routerd.circuits.client import CircuitClient
from tests.emulation.view.browser import SHIFT, Browser
from tests.polling import eventually

pytestmark = pytest.mark.lab

CUT = json.dumps({"index": 0, "state": "down"})


@pytest.fixture(scope="module")
def url(routerlab):
    process = routerlab("view")
    line = process.stdout.readline()
    assert line, process.stderr.read()
    return line.split()[-1]


@pytest.fixture(scope="module")
def browser(require, tmp_path_factory):
    require("chromium")
    with closing(Browser(tmp_path_factory.mktemp("profile"))) as browser:
        yield browser


@pytest.fixture
def page(browser, url, lab):
    """The map. Whatever a test does there, it must raise no error and fetch nothing foreign."""
    # The server notices a script's faults, such as the last test's, only at its next sample.
    latest = [fault.time for fault in lab.faults()[-1:]]
    eventually(lambda: [fault["time"] for fault in state(url)["faults"][-1:]] == latest)
    browser.open(url)
    eventually(lambda: browser.each("#status") == ["live"])
    yield browser
    browser.run("0")  # collects the last events
    assert browser.errors == []
    assert {urlsplit(address).netloc for address in browser.requests} == {urlsplit(url).netloc}


def ask(url, path, body=None, **headers):
    parts = urlsplit(url)
    headers = {"Authorization": f"Bearer {parts.fragment}"} | headers
    with closing(http.client.HTTPConnection(parts.netloc, timeout=30)) as connection:
        connection.request("GET" if body is None else "POST", path, body, headers)
        response = connection.getresponse()
        return response.status, response.read(), response.headers


def state(url):
    return json.loads(ask(url, "/api/state")[1])


def link(index, part=".tip"):
    return f'.link[data-index="{index}"] {part}'


def router(name):
    return f'.router[data-name="{name}"] .shape'


def reading(page, chart):
    number = re.search(r"[0-9.]+", page.each(f"#{chart} .reading")[0])
    assert number
    return float(number[0])


def test_labels_stay_text(page, lab):
    assert page.each("h1") == [lab.topology.name]
    assert page.each(".router text") == ["a", "<img src=x id=injec…", "Zürich", "d", "pc"]
    page.mouse("mouseMoved", router("b"))
    eventually(lambda: lab.topology.labels["b"] in page.each("#tooltip")[0])
    assert page.each("#injected") == []


def test_a_chosen_destination_shows_weighted_next_hops_and_paths(page):
    page.click(router("d"))
    eventually(lambda: sorted(page.each(".hop", "e.dataset.router")) == ["a", "a", "b", "c", "pc"])
    halves = pytest.approx([50, 50], abs=2)
    eventually(lambda: page.each(".hop text", "parseInt(e.textContent)") == halves)
    page.click(router("a"), modifiers=SHIFT)
    eventually(
        lambda: sorted(page.each("#paths span")) == ["a \u203a b \u203a d", "a \u203a c \u203a d"]
    )
    page.click(router("d"))
    eventually(lambda: page.each(".hop") == [])


def test_traffic_colours_only_the_direction_that_it_takes(page, url):
    def redness():
        colours = page.each(link(0, ".half"), "e.getAttribute('color')")
        return [int(r) - int(b) for r, _, b in (re.findall("[0-9]+", each) for each in colours)]

    eventually(lambda: max(redness()) < 0)
    page.click("#load", across=0.66)
    eventually(lambda: page.each("#load-text") == ["80% of the optimum"])
    eventually(lambda: redness()[0] > 100 and redness()[1] < 0)
    eventually(lambda: 0.65 < state(url)["links"][0]["directions"][0]["load"] < 0.95)
    eventually(lambda: reading(page, "utilisation") > 10)
    page.click("#load", across=0.01)
    eventually(lambda: max(redness()) < 0)


def test_a_click_cuts_one_of_two_parallel_links_and_another_restores_it(page, lab):
    page.click(link(4))
    eventually(lambda: page.each(".link.down", "e.dataset.index") == ["4"])
    assert [now.up for now in lab.link_states()] == [True, True, True, True, False]
    assert "NO-CARRIER" in lab.exec("d", ["ip", "link"]).stdout
    page.click(link(4, ".badge"))
    eventually(lambda: page.each(".link.down") == [])
    assert "NO-CARRIER" not in lab.exec("d", ["ip", "link"]).stdout
    eventually(lambda: page.each("#events span")[:2] == ["c – d restored", "c – d cut"])


def test_a_host_is_traced_and_its_link_can_be_cut(page, lab):
    page.click(router("pc"))
    page.click(router("b"), modifiers=SHIFT)
    eventually(lambda: page.each("#paths span") == ["b \u203a d \u203a pc"])
    page.click(link(5, ".target"))
    eventually(lambda: page.each(".link.down", "e.dataset.index") == ["5"])
    assert "NO-CARRIER" in lab.exec("pc", ["ip", "link"]).stdout
    lab.link_up("pc", "d")
    eventually(lambda: page.each(".link.down") == [])


def test_a_link_shows_what_its_routers_measure(page):
    page.mouse("mouseMoved", link(0))
    eventually(lambda: "a sees 2 Mbit/s (shaper), 0% loss" in page.each("#tooltip")[0])


def test_the_charts_show_what_probes_meet(page, lab):
    # Two pairs in three are one link apart, and the rest two.
    eventually(lambda: 5 <= reading(page, "delay") < 10)
    eventually(lambda: reading(page, "loss") == 0)
    page.click("[value=blackhole]")
    for index in (0, 2):
        page.click(link(index))
    eventually(lambda: len(page.each(".link.blackhole")) == 2)
    eventually(lambda: 35 < reading(page, "loss") < 65)  # half of all pairs include router a
    eventually(lambda: page.each("#loss .series", "e.getBBox().height")[0] > 20)
    for peer in "bc":
        lab.link_up("a", peer)
    eventually(lambda: page.each(".link.broken") == [])
    lab.wait_until_routed()


def test_a_circuit_is_drawn_until_it_is_released(page, lab):
    flow = ["--src", lab.address("a"), "--dst", lab.address("d"), "--bandwidth", "500kbit"]
    done = lab.exec("a", ["routerd", "reserve", *flow, "--json"], check=True)
    # The map may list it while it is still being signalled.
    eventually(lambda: re.fullmatch("a . [bc] . d", "".join(page.each("#circuits span"))))
    assert page.each("#circuits b") == ["500 kbit"]
    (width,) = page.each(".circuit", "e.getBBox().width")
    assert width > 300
    lab.exec("a", ["routerd", "release", str(json.loads(done.stdout)["id"])], check=True)
    eventually(lambda: page.each(".circuit") == [])


def test_a_circuit_without_a_path_is_listed_and_so_are_the_lost_neighbours(page, lab):
    client = CircuitClient(lab.sites["b"].socket)
    circuit = client.reserve("b", "a", "100kbit")
    for peer in "bc":
        lab.link_down("a", peer)
    eventually(lambda: "b to 10.0.0.1 is down: " in str(page.each("#circuits .failed")))
    assert page.each(".circuit") == []
    eventually(lambda: page.each(".link.troubled", "e.dataset.index") == ["0", "2"])
    eventually(lambda: "(a) on eth0 is down: link down" in str(page.each("#health span")))
    eventually(
        lambda: "b: neighbour 10.0.0.1 (a) on eth0 is down" in str(page.each("#history span"))
    )
    eventually(lambda: page.each("#history .fault span")[:1] == ["a – c cut"])
    client.release(circuit.id)
    for peer in "bc":
        lab.link_up("a", peer)
    eventually(lambda: page.each("#health li") == [])


def test_a_one_way_fault_shows_by_keyboard_and_a_click_then_cuts_the_link(page, lab):
    lab.degrade("b", "a", rate=1e6, loss=0.001, both=False)
    eventually(lambda: page.each(".link.degraded", "e.dataset.index") == ["0"])
    page.key("Tab", 9)
    there, back = page.each("#tooltip")[0].split("b → a: ")
    assert "a → b: 2 Mbit/s, 5 ms, 0% loss" in there and "fault" not in there
    assert back.startswith("1 Mbit/s, 5 ms, 0.1% loss\n  fault: rate 1Mbit, loss 0.1%")
    page.key("Enter", 13)
    eventually(lambda: page.each(".link.down", "e.dataset.index") == ["0"])
    lab.link_up("a", "b")
    lab.blackhole("b", "a", both=False)
    eventually(lambda: page.each(link(0, ".half"), "e.matches('.blocked')") == [False, True])
    lab.link_up("a", "b")
    eventually(lambda: page.each(".link.broken") == [])


def test_the_first_tap_on_a_link_shows_its_figures_and_the_second_cuts_it(page, lab):
    page.tap(link(1))
    eventually(
        lambda: page.each("#tooltip:not([hidden])", "e.textContent.slice(0, 9)") == ["b – d: up"]
    )
    page.tap(link(1))
    eventually(lambda: page.each(".link.down", "e.dataset.index") == ["1"])
    assert [fault.text for fault in lab.faults()].count("b – d cut") == 1
    lab.link_up("b", "d")


def test_a_reload_keeps_the_choices_and_the_slider_leaves_the_faults_alone(page, url):
    page.click(router("d"))
    page.click(router("a"), modifiers=SHIFT)
    page.click("[value=blackhole]")
    faults = state(url)["faults"]
    for load in (0.05, 0):
        ask(url, "/api/traffic", json.dumps({"load": load}))
    page.run("window.isOld = true")
    page.call("Page.reload")
    eventually(lambda: page.run("!window.isOld && document.querySelector('.destination') !== null"))
    assert page.each("select, :checked[name=fault]", "e.value") == ["blackhole", "a", "d"]
    assert page.each("#events span") == [fault["text"] for fault in reversed(faults)]
    assert [text for text in page.each("#history span") if text.startswith("traffic")] == [
        "traffic off"
    ]


def test_no_label_leaves_the_map_and_the_legend_has_every_mark(page):
    corners = """import('./geometry.js').then(({ place }) => place({
        routers: [{ name: "a", x: 0, y: 0 }, { name: "b", x: 0, y: 1 }], switches: [],
        hosts: [{ name: "h", router: "b" }], links: [{ a: "a", b: "b" }] }, 600, 400).get("h").y)"""
    assert page.run(corners) > 22 + 8  # from a node to its label, and half of the label
    assert {"×", "∅", "!", "?", "↻"} <= set(page.each("#legend .mark"))


def test_a_break_in_the_connection_greys_all_out_and_leaves_no_error(browser, url):
    def set_offline(offline):
        speeds = {"latency": 0, "downloadThroughput": -1, "uploadThroughput": -1}
        browser.call("Network.emulateNetworkConditions", offline=offline, **speeds)

    def shows_tooltip():
        browser.mouse("mouseMoved", link(0))  # each time, since the map may still be taking shape
        return browser.each("#tooltip", "e.checkVisibility()") == [True]

    browser.resize(400, 600)
    try:
        browser.open(url)
        eventually(shows_tooltip)
        set_offline(True)
        browser.run("document.querySelector('#load').dispatchEvent(new Event('change'))")
        browser.run("scrollTo(0, 9999)")
        eventually(lambda: browser.each("#status") == ["not connected"])
        assert browser.each("#tooltip", "e.checkVisibility()") == [False]
        assert browser.each("aside", "getComputedStyle(e).opacity < 0.5") == [True]
        (box,) = browser.each("#problem", "e.getBoundingClientRect().toJSON()")
        assert 0 <= box["top"] < box["bottom"] < 600
    finally:
        set_offline(False)
        browser.resize(1360, 820)
    eventually(lambda: browser.each("#status") == ["live"])
    assert browser.each("#problem", "e.hidden") == [True]


def test_a_stopped_daemon_shows(page, lab):
    lab.stop("b")
    eventually(lambda: page.each(".router.stopped", "e.dataset.name") == ["b"])
    lab.start("b")
    eventually(lambda: page.each(".router.stopped") == [])
    eventually(lambda: page.each(".router.restarted", "e.dataset.name") == ["b"])


def test_the_page_without_its_token_says_what_to_do(browser, url):
    browser.open(url.partition("#")[0])
    eventually(lambda: "whole address" in browser.each("#problem")[0])
    assert browser.each(".router") == []


def test_another_page_can_neither_act_nor_frame_even_with_the_token(browser, url, lab):
    class Blank(BaseHTTPRequestHandler):
        timeout = 1

        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()

    base, _, token = url.partition("#")
    with HTTPServer(("127.0.0.1", 0), Blank) as other:
        threading.Thread(target=other.serve_forever, args=[0.05], daemon=True).start()
        browser.open(f"http://127.0.0.1:{other.server_port}/")
        other.shutdown()
    for mode in ("cors", "no-cors"):
        request = {"method": "POST", "mode": mode, "body": CUT}
        request["headers"] = {"Authorization": f"Bearer {token}"}
        browser.run(f"fetch('{base}api/link', {json.dumps(request)}).then(() => 0, () => 0)")
    browser.run(f"document.body.innerHTML = '<iframe src=\"{url}\"></iframe>'")
    eventually(lambda: browser.run("1") and "frame-ancestors" in json.dumps(browser.errors))
    assert all(now.up for now in lab.link_states())


@pytest.mark.parametrize(
    "headers",
    [
        {"Authorization": ""},
        {"Authorization": "Bearer \xe9"},
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Host": "other.example"},
        {"Host": "127.0.0.1.other.example", "Origin": "http://127.0.0.1.other.example"},
    ],
    ids=str,
)
def test_each_guard_refuses_alone(url, lab, headers):
    assert ask(url, "/api/state")[0] == 200
    assert ask(url, "/api/state", **headers)[0] == 403
    assert ask(url, "/api/link", CUT, **headers)[0] == 403
    assert all(now.up for now in lab.link_states())


@pytest.mark.parametrize(
    ("path", "body", "status", "cause"),
    [
        ("/api/link", '{"index": -1, "state": "down"}', 400, "no link -1"),
        ("/api/link", '{"index": 0, "state": "melted"}', 400, "melted"),
        ("/api/link", b'{"\xff": 0}', 400, ""),
        ("/api/link", "[" * 1000, 400, "Expected `object`"),
        ("/api/link", " " * 2000, 400, "at most 1024 bytes"),
        ("/api/traffic", '{"load": 50}', 400, "from 0 to 120%"),
        ("/api/state?destination=e", None, 400, "no router or host named 'e'"),
        ("/api/link?index=0&state=down", None, 404, "nothing"),
        ("/../server.py", None, 404, "nothing"),
    ],
    ids=lambda value: str(value)[:32],
)
def test_bad_requests_get_their_cause(url, path, body, status, cause):
    got, answer, _ = ask(url, path, body)
    assert got == status
    assert cause in json.loads(answer)["error"]


def test_a_port_in_use_is_reported(routerlab, url):
    process = routerlab("view", "--port", urlsplit(url).port)
    assert process.wait() == 1
    assert "already in use" in process.stderr.read()


def test_the_map_ends_with_its_lab(routerlab, lab, browser):
    process = routerlab("view", "--load", "10%")
    url = process.stdout.readline().split()[-1]
    assert state(url)["traffic"]["load"] == 0.1
    browser.open(url)
    eventually(lambda: browser.each("#status") == ["live"])
    with browser.frozen():  # as on a busy machine
        lab.down()
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(4)
    assert process.wait(30) == 1
    assert process.stderr.read().splitlines()[1:] == [f"routerlab: lab {lab.name!r} is down"]
    assert browser.each("#status") == ["lab stopped"]
