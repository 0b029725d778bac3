// The figures of a link or a router, for the one that is hovered over, focused or tapped.

import { byId, clock, duration, percent, rate } from "./dom.js";

const CONDITIONS = { up: "up", down: "cut", blackhole: "silent loss", degraded: "degraded" };

export const reportsOf = (state, index) =>
  state.troubles?.find(({ link }) => link === index)?.reports ?? [];

export function describeLink({ a, b }, index, state) {
  const link = state.links[index];
  const directions = [[a, b], [b, a]].flatMap(([from, to], side) => {
    const way = link.directions[side];
    const speed = way.rate ? rate(way.rate) : "unshaped";
    const full = way.rate ? ` (${percent(way.load)})` : "";
    return [
      `${from} → ${to}: ${speed}, ${duration(way.delay)}, ${percent(way.loss)} loss`,
      way.fault && `  fault: ${way.fault}`,
      `  carries ${rate(way.bits)}${full}, ${way.backlog} queued, ${Math.round(way.drops)} drops/s`,
      describeMeasured(from, state.measured[from]?.[index]),
    ];
  });
  const reports = reportsOf(state, index).map(({ router, text }) => `${router}: ${text}`);
  return [`${a} – ${b}: ${CONDITIONS[link.state]}`, ...directions, ...reports];
}

function describeMeasured(router, measured) {
  if (!measured?.capacity_source) return "";
  const { capacity, capacity_source: source, loss, use } = measured;
  return `  ${router} sees ${rate(capacity)} (${source}), ${percent(loss)} loss`
    + (use === "normal" ? "" : `, ${use}`);
}

export function describeRouter({ name, label, address }, { routes, stopped, restarted }) {
  const hops = (routes?.next_hops ?? []).filter((hop) => hop.router === name);
  return [
    label === name ? name : `${label} (${name})`,
    stopped.includes(name) ? `${address}, daemon stopped` : address,
    Object.hasOwn(restarted, name) && `daemon restarted at ${clock(restarted[name])}`,
    ...hops.map((hop) => `${percent(hop.share)} via ${hop.neighbour}`),
  ];
}

// Beside a point of the window, and always inside the map's box.
export function showTooltip(lines, point, box) {
  const tooltip = byId("tooltip");
  tooltip.textContent = lines.filter(Boolean).join("\n");
  tooltip.style.left = "0";
  const [x, y] = [point.x - box.left, point.y - box.top];
  const { offsetWidth: width, offsetHeight: height } = tooltip;
  tooltip.style.top = `${y + 18 + height > box.height ? Math.max(0, y - 18 - height) : y + 18}px`;
  tooltip.style.left = `${Math.max(0, Math.min(x + 14, box.width - width - 4))}px`;
}
