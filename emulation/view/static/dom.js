// Elements and numbers. Text enters the page as text nodes only, so a label is never markup.

export const byId = (id) => document.getElementById(id);

export function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

function maker(namespace) {
  return (tag, attributes = {}, ...children) => {
    const element = set(document.createElementNS(namespace, tag), attributes);
    element.append(...children);
    return element;
  };
}

export const html = maker("http://www.w3.org/1999/xhtml");
export const svg = maker("http://www.w3.org/2000/svg");

export const line = (points) => `M${points.map((p) => `${p.x.toFixed(1)} ${p.y.toFixed(1)}`)}`;

const short = (number) => Number(number.toPrecision(3));

export function percent(ratio) {
  return `${(ratio * 100).toFixed(ratio > 0 && ratio < 0.0095 ? 1 : 0)}%`;
}

export function duration(seconds) {
  return seconds >= 1 ? `${short(seconds)} s` : `${short(Number((seconds * 1e3).toFixed(2)))} ms`;
}

export function rate(bits) {
  return bits >= 1e6 ? `${short(bits / 1e6)} Mbit/s` : `${short(bits / 1e3)} kbit/s`;
}

export const clock = (time) => new Date(time * 1000).toLocaleTimeString("en-GB");
