// A line chart of the last minutes, with a dashed mark at each fault and change of load.

import { html, line, svg } from "./dom.js";

const PADDING = { left: 44, right: 4, top: 10, bottom: 18 };
const SPANS = [60, 120, 180]; // seconds; the shortest that holds the history is shown

// The next of 1, 2, 4, 10, 20, ..., whose halves are round too.
function ceiling(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * [1, 2, 4, 10].find((step) => step * decade >= value * 0.999);
}

export class Chart {
  // `series` are {key, name, colour}. The axis reaches at least `least`, and at most `most`.
  constructor(figure, { title, series, format, least, most = Infinity }) {
    Object.assign(this, { series, format, least, most });
    this.readings = series.map(({ colour }) => html("span", { class: `reading ${colour}` }));
    this.plot = svg("svg", { role: "img", "aria-label": title });
    figure.append(html("figcaption", {}, html("span", {}, title), ...this.readings), this.plot);
  }

  show({ time, history, faults, load_changes: loadChanges }) {
    const events = [...faults, ...loadChanges];
    const { width, height } = this.plot.getBoundingClientRect();
    const [left, right] = [PADDING.left, width - PADDING.right];
    const [top, bottom] = [PADDING.top, height - PADDING.bottom];
    const span = SPANS.find((span) => span >= time - (history[0]?.time ?? time)) ?? SPANS.at(-1);
    const samples = history.filter((sample) => sample.time >= time - span);
    const values = this.series.flatMap(({ key }) => samples.map((sample) => sample[key] ?? 0));
    const highest = Math.min(ceiling(Math.max(this.least, ...values)), this.most);
    const x = (when) => right - ((time - when) / span) * (right - left);
    const y = (value) => bottom - Math.min(value / highest, 1) * (bottom - top);

    const levels = [0, highest / 2, highest].flatMap((value) => [
      svg("line", { class: "grid", x1: left, x2: right, y1: y(value), y2: y(value) }),
      svg("text", { x: left - 6, y: y(value), "text-anchor": "end" }, this.format(value)),
    ]);
    const times = [[span, "start"], [span / 2, "middle"], [0, "end"]].map(([ago, anchor]) =>
      svg("text", { x: x(time - ago), y: height - 7, "text-anchor": anchor },
        ago ? `${ago} s ago` : "now"));
    const marks = events.filter((event) => event.time >= time - span).map((event) =>
      svg("line", { class: "event", x1: x(event.time), x2: x(event.time), y1: top, y2: bottom }));
    const curves = this.series.map(({ key, colour }) => {
      const runs = [[]]; // a sample with no value leaves a gap
      for (const sample of samples) {
        if (sample[key] === null) runs.push([]);
        else runs.at(-1).push({ x: x(sample.time), y: y(sample[key]) });
      }
      const d = runs.filter((run) => run.length).map(line).join("");
      return svg("path", { class: `series ${colour}`, d });
    });
    this.plot.replaceChildren(...levels, ...times, ...marks, ...curves);

    this.series.forEach(({ key, name }, index) => {
      const latest = samples.findLast((sample) => sample.time >= time - 5 && sample[key] !== null);
      this.readings[index].textContent = `${name} ${latest ? this.format(latest[key]) : "–"}`;
    });
  }
}
