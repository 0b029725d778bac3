// Where things go on the map, in pixels.

const MARGIN = 48;
const HOST_DISTANCE = 56;
const PARALLEL_GAP = 26;

// The place of every node. Hosts fan out in the widest gap between their router's links.
export function place({ routers, switches, hosts, links }, width, height) {
  const margin = hosts.length ? MARGIN / 2 + HOST_DISTANCE : MARGIN;
  const places = placeRouters([...routers, ...switches], width, height, margin);
  for (const name of new Set(hosts.map((host) => host.router))) {
    const centre = places.get(name);
    const peers = neighbours(links, name).flatMap((peer) => places.get(peer) ?? []);
    const { angle, gap } = widestGap(centre, peers);
    const own = hosts.filter((host) => host.router === name);
    own.forEach((host, index) => {
      const turn = angle + gap * ((index + 1) / (own.length + 1) - 0.5);
      const [x, y] = [Math.cos(turn), Math.sin(turn)].map((part) => part * HOST_DISTANCE);
      places.set(host.name, { x: centre.x + x, y: centre.y + y });
    });
  }
  return places;
}

export const neighbours = (links, name) =>
  links.flatMap(({ a, b }) => (a === name ? [b] : b === name ? [a] : []));

// Scale the routers' positions to the box, then part those that would cover each other.
function placeRouters(routers, width, height, margin) {
  const fit = (axis, size) => {
    const values = routers.map((router) => router[axis]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return { middle: (low + high) / 2, scale: (size - 2 * margin) / (high - low || 1e-9) };
  };
  const [across, up] = [fit("x", width), fit("y", height)];
  const scale = (own, other) => Math.min(own.scale, 1.6 * other.scale); // some stretch is fine
  const points = routers.map((router, index) => ({
    // The sine and cosine give routers in one spot a direction to part in.
    x: width / 2 + (router.x - across.middle) * scale(across, up) + Math.cos(index) / 10,
    y: height / 2 - (router.y - up.middle) * scale(up, across) + Math.sin(index) / 10,
  }));
  const room = Math.min(96, 0.55 * Math.sqrt((width * height) / routers.length));
  for (let round = 0; round < 40; round++) {
    points.forEach((p, index) => points.slice(0, index).forEach((q) => part(p, q, room)));
    for (const p of points) {
      p.x = Math.min(Math.max(p.x, margin), width - margin);
      p.y = Math.min(Math.max(p.y, margin), height - margin);
    }
  }
  return new Map(routers.map((router, index) => [router.name, points[index]]));
}

function part(p, q, room) {
  const distance = Math.hypot(p.x - q.x, p.y - q.y);
  if (distance >= room || distance === 0) return;
  const push = (room - distance) / distance / 4;
  const [dx, dy] = [(p.x - q.x) * push, (p.y - q.y) * push];
  Object.assign(p, { x: p.x + dx, y: p.y + dy });
  Object.assign(q, { x: q.x - dx, y: q.y - dy });
}

// How far each link bows out, so that parallel links fan out around the straight line.
export function bows(links) {
  const pair = ({ a, b }) => JSON.stringify([a, b].sort());
  const groups = new Map(links.map((link) => [pair(link), []]));
  for (const link of links) groups.get(pair(link)).push(link);
  return links.map((link) => {
    const group = groups.get(pair(link));
    const place = group.indexOf(link) - (group.length - 1) / 2;
    return place * PARALLEL_GAP * (link.a < link.b ? 1 : -1);
  });
}

// One direction of a link. A point on it is a distance along, and a distance to the right.
export class Way {
  constructor(from, to, bow) {
    Object.assign(this, { from, to, bow, length: Math.hypot(to.x - from.x, to.y - from.y) || 1 });
  }

  at(along, right = 0) {
    const t = along / this.length;
    const [dx, dy] = [this.to.x - this.from.x, this.to.y - this.from.y];
    const aside = (right + 4 * this.bow * t * (1 - t)) / this.length;
    return { x: this.from.x + dx * t - dy * aside, y: this.from.y + dy * t + dx * aside };
  }

  stretch(start, end, right = 0) {
    const steps = this.bow ? 10 : 1;
    const step = (end - start) / steps;
    return Array.from({ length: steps + 1 }, (_, index) => this.at(start + index * step, right));
  }

  arrowhead(tip, length, width, right = 0) {
    const base = tip - length;
    return [this.at(base, right - width / 2), this.at(tip, right), this.at(base, right + width / 2)];
  }
}

// The direction from a router that is farthest from all of its links: room for its label.
export function freeDirection(point, peers) {
  const { angle } = widestGap(point, peers);
  return { x: Math.cos(angle), y: Math.sin(angle) };
}

function widestGap(point, peers) {
  if (!peers.length) return { gap: 2 * Math.PI, angle: Math.PI / 2 };
  const angles = peers.map((p) => Math.atan2(p.y - point.y, p.x - point.x));
  angles.sort((a, b) => a - b);
  let best = { gap: 0, angle: Math.PI / 2 };
  angles.forEach((angle, index) => {
    const gap = (angles[index + 1] ?? angles[0] + 2 * Math.PI) - angle;
    // Near ties go to the later gap, so that the labels of a grid all sit alike.
    if (gap > best.gap - 0.02) best = { gap, angle: angle + gap / 2 };
  });
  return best;
}
