// Polls the lab's state, shows it, and sends the user's actions.

import { Chart } from "./chart.js";
import { Connection } from "./connection.js";
import { byId, clock, duration, html, percent, rate } from "./dom.js";
import { NetworkMap, isBroken } from "./map.js";

const POLL_MS = 500;
const CHOICES = "routerlab choices";

const connection = new Connection();
const pause = () => new Promise((resolve) => setTimeout(resolve, POLL_MS));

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

function showLists({ routes, circuits, troubles, faults, events, load_changes: loadChanges }) {
  const paths = (routes?.paths ?? []).map(({ share, routers, outcome }) => outcome === "delivered"
    ? [percent(share), arrows(routers)]
    : [percent(share), `${arrows(routers)} (${outcome})`, "failed"]);
  if (routes?.unlisted) paths.push([percent(routes.unlisted), "on further paths"]);
  fill("paths", paths);
  byId("routes-hint").hidden = paths.length > 0;
  byId("circuits").dataset.empty = circuits ? "None reserved." : "Asking the routers.";
  fill("circuits", (circuits ?? []).map(({ state, bandwidth, path, ingress, dst, cause }) => [
    rate(bandwidth).replace("/s", ""),
    ...state === "up"
      ? [arrows(path)] : [`${ingress} to ${dst} is ${state}${cause ? `: ${cause}` : ""}`, "failed"],
  ]));
  byId("health").dataset.empty = troubles ? "The routers find nothing wrong." : "No report.";
  fill("health", (troubles ?? []).flatMap(({ reports }) =>
    reports.map(({ router, text }) => [router, text, "failed"])));
  fill("events", faults.toReversed().map(({ time, text }) => [clock(time), text]));
  const merged = [...faults, ...events, ...loadChanges.slice(-1)].sort((a, b) => b.time - a.time);
  fill("history", merged.map(({ time, router, level, text }) =>
    router ? [clock(time), `${router}: ${text}`, level] : [clock(time), text, "fault"]));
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
      byId(id).addEventListener("change", () => this.chosen());
    }
    this.recall();
    for (const radio of document.querySelectorAll("[name=fault]")) {
      radio.addEventListener("change", () => this.remember());
    }
    byId("load").addEventListener("input", () => this.showLoad(true));
    byId("load").addEventListener("change", async () => {
      await this.act("traffic", { load: byId("load").value / 100 });
      this.showLoad(false);
    });
  }

  get choices() {
    const fault = document.querySelector("[name=fault]:checked").value;
    return { source: byId("source").value, destination: byId("destination").value, fault };
  }

  remember() {
    history.replaceState({ [CHOICES]: this.choices }, "");
  }

  recall() {
    const { fault, ...routers } = history.state?.[CHOICES] ?? this.choices;
    for (const [id, name] of Object.entries(routers)) {
      if ([...byId(id).options].some(({ value }) => value === name)) byId(id).value = name;
    }
    for (const radio of document.querySelectorAll("[name=fault]")) {
      radio.checked = radio.value === fault;
    }
  }

  chosen() {
    this.remember();
    this.refresh();
  }

  showLoad(sliding) {
    this.sliding = sliding;
    const load = byId("load").value / 100;
    byId("load-text").textContent = load ? `${percent(load)} of the optimum` : "off";
  }

  choose(id, name) {
    byId(id).value = byId(id).value === name ? "" : name;
    this.chosen();
  }

  toggleLink(index) {
    const state = isBroken(this.map.state.links[index]) ? "up" : this.choices.fault;
    this.act("link", { index, state });
  }

  async act(path, body) {
    await connection.act(path, body);
    await this.refresh();
  }

  async refresh() {
    const turn = ++this.asked;
    const { source, destination } = this.choices;
    const query = new URLSearchParams({ source, destination });
    const state = await connection.read(`state?${query}`, () => turn === this.asked);
    if (!state) return;
    connection.goLive();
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
let network;
while (!(network = await connection.read("network"))) await pause();
const page = new Page(network);
while (!connection.isOver) {
  if (!document.hidden) await page.refresh();
  await pause();
}
