// Polls the lab's state, shows it, and sends the user's actions.

import { Chart } from "./chart.js";
import { byId, duration, html, percent, rate } from "./dom.js";
import { NetworkMap } from "./map.js";

const POLL_MS = 500;
const POLL_TIMEOUT_MS = 10_000;
const ACTION_TIMEOUT_MS = 300_000; // the first traffic on a large lab waits for its optimum
const EVENTS_SHOWN = 8;

// The token is the URL's fragment, which a browser sends to no server by itself.
async function call(path, body) {
  const response = await fetch(`api/${path}`, {
    method: body ? "POST" : "GET",
    headers: {
      Authorization: `Bearer ${encodeURIComponent(location.hash.slice(1))}`,
      "Content-Type": "application/json",
    },
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(body ? ACTION_TIMEOUT_MS : POLL_TIMEOUT_MS),
  }).catch(() => {
    throw new Error("routerlab view is not answering. Start it again, and open the new address.");
  });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

const problems = { action: "", state: "" };

function report(kind, text) {
  problems[kind] = text;
  byId("problem").textContent = problems.state || problems.action;
  byId("problem").hidden = !byId("problem").textContent;
  byId("status").textContent = problems.state ? "not connected" : "live";
  byId("status").classList.toggle("live", !problems.state);
  document.body.classList.toggle("stale", Boolean(problems.state));
}

function fill(id, rows) {
  const list = byId(id);
  const content = JSON.stringify(rows);
  if (list.content === content) return; // leaves the user's text selection alone
  list.content = content;
  list.replaceChildren(...rows.map(([lead, text, kind = ""]) =>
    html("li", { class: kind }, html("b", {}, lead), html("span", {}, text))));
}

const arrows = (routers) => routers.join(" › ");
const count = (items, noun) => `${items.length} ${noun}${items.length === 1 ? "" : "s"}`;

function showLists({ routes, circuits, events }) {
  const paths = (routes?.paths ?? []).map(({ share, routers, outcome }) => outcome === "delivered"
    ? [percent(share), arrows(routers)]
    : [percent(share), `${arrows(routers)} (${outcome})`, "failed"]);
  if (routes?.unlisted) paths.push([percent(routes.unlisted), "on further paths"]);
  fill("paths", paths);
  byId("routes-hint").hidden = paths.length > 0;
  fill("circuits", circuits.map(({ bandwidth, path }) =>
    [rate(bandwidth).replace("/s", ""), arrows(path)]));
  fill("events", events.slice(-EVENTS_SHOWN).reverse().map(({ time, text }) =>
    [new Date(time * 1000).toLocaleTimeString("en-GB"), text]));
}

function showTraffic({ offered, loss, behind }) {
  const remark = behind ? " The generator is short of CPU." : "";
  byId("offered").textContent = offered
    ? `Sending ${rate(offered)}, of which ${percent(loss)} is lost.${remark}` : "";
  byId("offered").hidden = !offered;
}

function makeCharts() {
  return [
    new Chart(byId("loss"), {
      title: "Probe loss", format: percent, least: 0.02, most: 1,
      series: [{ key: "loss", name: "all pairs", colour: "bad" }],
    }),
    new Chart(byId("delay"), {
      title: "One-way delay", format: duration, least: 0.001,
      series: [
        { key: "median", name: "median", colour: "good" },
        { key: "slow", name: "95th", colour: "accent" },
      ],
    }),
    new Chart(byId("utilisation"), {
      title: "Link load", format: percent, least: 1, most: 1,
      series: [
        { key: "mean_load", name: "mean", colour: "good" },
        { key: "busiest", name: "busiest", colour: "accent" },
      ],
    }),
  ];
}

class Page {
  constructor(network) {
    document.title = `${network.name} · routerlab`;
    byId("name").textContent = network.name;
    const { daemon, routers, hosts, links } = network;
    const betweenRouters = links.slice(0, links.length - hosts.length);
    const sizes = [count(routers, "router"), count(betweenRouters, "link")];
    if (network.switches.length) sizes.push(count(network.switches, "LAN"));
    if (hosts.length) sizes.push(count(hosts, "host"));
    byId("summary").textContent = [daemon, ...sizes].join(" · ");
    this.asked = 0;
    this.charts = makeCharts();
    this.map = new NetworkMap(network, {
      onLink: (index) => this.toggleLink(index),
      onRouter: (name, asSource) => this.choose(asSource ? "source" : "destination", name),
    });
    for (const [id, none] of [["source", "all"], ["destination", "none"]]) {
      byId(id).append(new Option(none, ""),
        ...[...routers, ...hosts].map(({ name }) => new Option(name, name)));
      byId(id).addEventListener("change", () => this.refresh());
    }
    byId("load").addEventListener("input", () => this.showLoad(true));
    byId("load").addEventListener("change", async () => {
      await this.act("traffic", { load: byId("load").value / 100 });
      this.showLoad(false);
    });
  }

  showLoad(sliding) {
    this.sliding = sliding;
    const load = byId("load").value / 100;
    byId("load-text").textContent = load ? `${percent(load)} of the optimum` : "off";
  }

  choose(id, name) {
    byId(id).value = byId(id).value === name ? "" : name;
    this.refresh();
  }

  toggleLink(index) {
    const fault = document.querySelector("[name=fault]:checked").value;
    this.act("link", { index, state: this.map.state.links[index].state === "up" ? fault : "up" });
  }

  async act(path, body) {
    await call(path, body).then(() => report("action", ""), (e) => report("action", e.message));
    await this.refresh();
  }

  async refresh() {
    const turn = ++this.asked;
    const query = { source: byId("source").value, destination: byId("destination").value };
    let state;
    try {
      state = await call(`state?${new URLSearchParams(query)}`);
    } catch (error) {
      return report("state", error.message);
    }
    if (turn !== this.asked) return; // a newer answer is on its way
    report("state", "");
    this.map.show(state);
    for (const chart of this.charts) chart.show(state);
    showLists(state);
    showTraffic(state.traffic);
    if (!this.sliding) {
      byId("load").value = Math.round(state.traffic.load * 100);
      this.showLoad(false);
    }
  }
}

addEventListener("hashchange", () => location.reload());
const network = await call("network").catch((error) => report("state", error.message));
const page = network && new Page(network);
while (page) {
  if (!document.hidden) await page.refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
