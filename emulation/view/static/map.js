// The map. Each half of a link is an arrow that shows the load leaving the router at its end.

import { byId, duration, line, percent, rate, set, svg } from "./dom.js";
import { Way, bows, freeDirection, neighbours, place } from "./geometry.js";

const RADIUS = 9;
const LONGEST_LABEL = 20;
const RAMP = [
  [0, [176, 187, 202]],
  [0.25, [72, 181, 163]],
  [0.55, [226, 196, 56]],
  [0.8, [240, 134, 42]],
  [1, [211, 38, 59]],
];
const BADGES = { down: "×", blackhole: "∅", degraded: "!" };

export const isBroken = (link) => link.state === "down" || link.state === "blackhole";

function colour(load) {
  const value = Math.min(load, 1);
  const upper = Math.max(1, RAMP.findIndex(([stop]) => stop >= value));
  const [[low, from], [high, to]] = RAMP.slice(upper - 1);
  const t = (value - low) / (high - low);
  return `rgb(${from.map((channel, i) => Math.round(channel + (to[i] - channel) * t))})`;
}

export class NetworkMap {
  constructor(network, { onLink, onRouter }) {
    this.network = network;
    this.root = byId("map");
    this.zoom = { scale: 1, x: 0, y: 0 };
    this.bows = bows(network.links);
    // Links and routers are made once, so that hover, focus and a click outlive a redraw.
    this.links = network.links.map((link, index) => this.makeLink(link, index, onLink));
    this.nodes = [...network.routers, ...network.hosts, ...network.switches];
    this.routers = this.nodes.map((node) => this.makeRouter(node, onRouter));
    this.circuits = svg("g", { class: "overlay circuits" });
    this.hops = svg("g", { class: "overlay" });
    this.root.append(this.circuits, ...this.links, this.hops, ...this.routers);
    const stops = RAMP.map(([stop]) => `${colour(stop)} ${stop * 100}%`);
    byId("ramp").style.background = `linear-gradient(to right, ${stops})`;
    this.followPointer();
    this.fit();
    new ResizeObserver(() => this.fit()).observe(this.root);
  }

  makeLink({ a, b }, index, onLink) {
    const half = () => svg("g", { class: "half" },
      svg("path", { class: "lane" }), svg("path", { class: "tip" }));
    const element = svg("g", { class: "link", "data-index": index, "aria-label": `${a} – ${b}` },
      svg("path", { class: "target" }), svg("path", { class: "gap" }), half(), half(),
      svg("g", { class: "badge" }, svg("circle", { r: 9 }), svg("text")));
    return this.button(element, () => onLink(index), () => this.describeLink(index));
  }

  makeRouter(router, onRouter) {
    const letters = [...router.label];
    const label = letters.length > LONGEST_LABEL
      ? `${letters.slice(0, LONGEST_LABEL - 1).join("")}…` : router.label;
    if (this.network.switches.includes(router)) {
      return svg("g", { class: "router switch", "data-name": router.name },
        svg("rect", { class: "shape", x: -11, y: -4, width: 22, height: 8 }), svg("text", {}, label));
    }
    const isHost = "router" in router;
    const shape = isHost
      ? svg("rect", { x: -7, y: -7, width: 14, height: 14, rx: 2 }) : svg("circle", { r: RADIUS });
    const kind = isHost ? "router host" : "router";
    const element = svg("g", { class: kind, "data-name": router.name },
      set(shape, { class: "shape" }), svg("text", {}, label));
    const press = (event) => onRouter(router.name, event.shiftKey);
    return this.button(element, press, () => this.describeRouter(router));
  }

  button(element, press, describe) {
    element.addEventListener("click", (event) => this.dragged || press(event));
    element.addEventListener("keydown", (event) => {
      if (event.key === "Enter" || event.key === " ") press(event);
    });
    element.addEventListener("pointermove", (event) => this.hover({ event, describe }));
    element.addEventListener("pointerleave", () => this.hover(null));
    return set(element, { role: "button", tabindex: 0 });
  }

  followPointer() {
    this.root.addEventListener("wheel", (event) => {
      event.preventDefault();
      const { scale, x, y } = this.zoom;
      const next = Math.min(Math.max(scale * Math.exp(-event.deltaY / 500), 1), 20);
      const keep = (pointer, shift) => (next > 1 ? pointer - ((pointer - shift) * next) / scale : 0);
      const box = this.root.getBoundingClientRect();
      const pointer = { x: event.clientX - box.left, y: event.clientY - box.top };
      this.zoom = { scale: next, x: keep(pointer.x, x), y: keep(pointer.y, y) };
      this.draw();
    }, { passive: false });
    let grip = null;
    this.root.addEventListener("pointerdown", (event) => {
      grip = { x: event.clientX, y: event.clientY, zoom: this.zoom };
      this.dragged = false;
    });
    this.root.addEventListener("pointermove", (event) => {
      if (!event.buttons || !grip) return;
      const [dx, dy] = [event.clientX - grip.x, event.clientY - grip.y];
      this.dragged ||= Math.hypot(dx, dy) > 5;
      if (!this.dragged) return;
      this.zoom = { ...grip.zoom, x: grip.zoom.x + dx, y: grip.zoom.y + dy };
      this.draw();
    });
  }

  fit() {
    const { width, height } = this.root.getBoundingClientRect();
    this.places = place(this.network, width, height);
    this.draw();
  }

  show(state) {
    this.state = state;
    this.draw();
    this.hover(this.hovered);
  }

  point(name) {
    const [{ x, y }, zoom] = [this.places.get(name), this.zoom];
    return { x: x * zoom.scale + zoom.x, y: y * zoom.scale + zoom.y };
  }

  way(index, from) {
    const { a, b } = this.network.links[index];
    const [to, sign] = from === a ? [b, 1] : [a, -1];
    return new Way(this.point(from), this.point(to), sign * this.bows[index]);
  }

  // Next hops and circuits name routers, so among parallel links a working one stands for all.
  // Across a shared LAN, this is the way to its switch.
  wayBetween(from, neighbour) {
    const linked = (name) => neighbours(this.network.links, name);
    const lan = this.network.switches.map(({ name }) => name)
      .find((name) => [from, neighbour].every((end) => linked(name).includes(end)));
    const to = lan === undefined || linked(from).includes(neighbour) ? neighbour : lan;
    const joining = this.network.links.flatMap(({ a, b }, index) =>
      (a === from && b === to) || (a === to && b === from) ? [index] : []);
    const index = joining.find((index) => !isBroken(this.state.links[index])) ?? joining[0];
    return index === undefined
      ? new Way(this.point(from), this.point(to), 0) : this.way(index, from);
  }

  draw() {
    if (!this.state) return;
    this.links.forEach((element, index) => this.drawLink(element, index));
    this.routers.forEach((element, index) => this.drawRouter(element, index));
    this.drawHops();
    this.drawCircuits();
  }

  drawLink(element, index) {
    const [{ a, b }, link] = [this.network.links[index], this.state.links[index]];
    const [target, gap, forth, back, badge] = element.children;
    const whole = this.way(index, a);
    set(element, { class: `link ${link.state}${isBroken(link) ? " broken" : ""}` });
    for (const path of [target, gap]) set(path, { d: line(whole.stretch(0, whole.length)) });
    [[forth, whole], [back, this.way(index, b)]].forEach(([half, way], direction) => {
      const { load } = link.directions[direction];
      const width = 2.5 + 5 * Math.min(load, 1);
      const [tip, head] = [way.length / 2 - 0.5, 4 + width];
      set(half, { color: colour(load) });
      set(half.firstChild, { d: line(way.stretch(0, tip - head + 1)), "stroke-width": width });
      set(half.lastChild, { d: line(way.arrowhead(tip, head, width + 6)) });
    });
    const middle = whole.at(whole.length / 2);
    set(badge, { transform: `translate(${middle.x} ${middle.y})` });
    badge.lastChild.textContent = BADGES[link.state] ?? "";
  }

  drawRouter(element, index) {
    const { name } = this.nodes[index];
    const { routes, stopped } = this.state;
    const point = this.point(name);
    const flags = {
      source: routes?.source === name,
      destination: routes?.destination === name,
      "no-route": routes?.next_hops.every((hop) => hop.router !== name)
        && routes.destination !== name && !element.classList.contains("switch"),
      stopped: stopped.includes(name),
    };
    for (const [flag, on] of Object.entries(flags)) element.classList.toggle(flag, Boolean(on));
    set(element, { transform: `translate(${point.x} ${point.y})` });
    const peers = neighbours(this.network.links, name).map((peer) => this.point(peer));
    const free = freeDirection(point, peers);
    const text = element.lastChild;
    const half = (element.labelWidth ??= text.getComputedTextLength()) / 2;
    const x = free.x * (RADIUS + 6) + Math.max(-1, Math.min(1.5 * free.x, 1)) * half;
    // A label that would leave the map goes above or below its router instead.
    const [left, right] = [half + 4 - point.x, this.root.clientWidth - half - 4 - point.x];
    const inside = this.zoom.scale > 1 ? x : Math.max(left, Math.min(x, right));
    set(text, { x: inside, y: (inside === x ? free.y : Math.sign(free.y) || 1) * (RADIUS + 13) });
  }

  drawHops() {
    const hops = this.state.routes?.next_hops ?? [];
    this.hops.replaceChildren(...hops.map(({ router, neighbour, share, traced }) => {
      const way = this.wayBetween(router, neighbour);
      const [start, tip] = [RADIUS + 7, Math.max(Math.min(way.length * 0.62, 110), 34)];
      const [width, right] = [1 + 2.5 * share, 12];
      const hop = svg("g", { class: traced ? "hop" : "hop aside", "data-router": router },
        svg("path", { d: line(way.stretch(start, tip - 7, right)), "stroke-width": width }),
        svg("path", { d: line(way.arrowhead(tip, 9, width + 6, right)), class: "tip" }));
      if (share < 0.995) {
        const steepness = Math.abs(way.to.y - way.from.y) / way.length;
        const { x, y } = way.at((start + tip) / 2 - 3, right + 4 + 9 * steepness); // off the link
        hop.append(svg("rect", { x: x - 17, y: y - 8, width: 34, height: 16, rx: 8 }),
          svg("text", { x, y }, percent(share)));
      }
      return hop;
    }));
  }

  drawCircuits() {
    this.circuits.replaceChildren(...this.state.circuits.map(({ path }) => {
      const ways = path.slice(1).flatMap((to, index) => // from both ends, to cross a switch
        [this.wayBetween(path[index], to), this.wayBetween(to, path[index])]);
      const d = ways.map((way) => line(way.stretch(0, way.length))).join("");
      return svg("path", { class: "circuit", d });
    }));
  }

  describeMeasured(router, index) {
    const measured = this.state.measured[router]?.[index];
    if (!measured?.capacity_source) return "";
    const { capacity, capacity_source: source, loss, use } = measured;
    return `\n  ${router} sees ${rate(capacity)} (${source}), ${percent(loss)} loss`
      + (use === "normal" ? "" : `, ${use}`);
  }

  describeLink(index) {
    const [link, now] = [this.network.links[index], this.state.links[index]];
    const directions = [[link.a, link.b], [link.b, link.a]].map(([from, to], direction) => {
      const { load, bits, drops, backlog } = now.directions[direction];
      const full = now.rate ? `${percent(load)}, ` : "";
      return `${from} → ${to}: ${full}${rate(bits)}, ${backlog} queued, `
        + `${Math.round(drops)} drops/s${this.describeMeasured(from, index)}`;
    });
    const speed = now.rate ? rate(now.rate) : "unshaped";
    const title = `${link.a} – ${link.b}: ${now.state}, ${speed}, ${duration(now.delay)}`;
    return [title, ...directions].join("\n");
  }

  describeRouter({ name, label, address }) {
    const hops = (this.state.routes?.next_hops ?? []).filter((hop) => hop.router === name);
    return [
      label === name ? name : `${label} (${name})`,
      this.state.stopped.includes(name) ? `${address}, daemon stopped` : address,
      ...hops.map((hop) => `${percent(hop.share)} via ${hop.neighbour}`),
    ].join("\n");
  }

  hover(hovered) {
    const tooltip = byId("tooltip");
    this.hovered = hovered;
    tooltip.hidden = !hovered || !this.state;
    if (tooltip.hidden) return;
    const box = this.root.getBoundingClientRect();
    const [x, y] = [hovered.event.clientX - box.left, hovered.event.clientY - box.top];
    tooltip.textContent = hovered.describe();
    tooltip.style.left = "0";
    tooltip.style.top = `${y + 18}px`;
    tooltip.style.left = `${Math.max(0, Math.min(x + 14, box.width - tooltip.offsetWidth - 4))}px`;
  }
}
