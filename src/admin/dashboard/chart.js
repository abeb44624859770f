// A pool's recent history. Waiting callers can outnumber items many times over, so they have a
// strip with a scale of its own.

const SHORTEST_SPAN_MS = 60_000;
const LONGEST_SPAN_MS = 300_000;
// Readings further apart are not joined: nobody knows what happened between them.
const GAP_MS = 5_000;
const MARGIN = { left: 34, right: 4 };
const STRIPS = [
  { title: "items", series: ["size", "in_use"], top: 20, bottom: 124, ticks: [0, 0.5, 1] },
  { title: "callers waiting", series: ["waiting"], top: 150, bottom: 188, ticks: [0, 1] },
];
const TIME_AXIS_Y = 205;

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const clockTime = (time) => new Date(time).toLocaleTimeString([], { hourCycle: "h23" });

class Chart {
  #svg;
  #readings = [];
  #pointerX = null;

  constructor(svg) {
    this.#svg = svg;
    svg.addEventListener("pointermove", (event) => {
      this.#point(event.clientX - svg.getBoundingClientRect().left);
    });
    svg.addEventListener("pointerleave", () => this.#point(null));
    new ResizeObserver(() => this.#draw()).observe(svg);
  }

  add({ size, in_use, waiting }, time) {
    this.#readings = this.#readings.filter((reading) => time - reading.time <= LONGEST_SPAN_MS);
    this.#readings.push({ size, in_use, waiting, time });
    this.#draw();
  }

  peak(series) {
    return Math.max(0, ...this.#readings.map((reading) => reading[series]));
  }

  #point(x) {
    this.#pointerX = x;
    this.#draw();
  }

  #draw() {
    const readings = this.#readings;
    if (readings.length === 0) return;
    const now = readings.at(-1).time;
    const span = Math.max(SHORTEST_SPAN_MS, now - readings[0].time);
    const right = this.#svg.clientWidth - MARGIN.right;
    const x = (time) => right - ((now - time) / span) * (right - MARGIN.left);
    this.#svg.replaceChildren(
      ...STRIPS.flatMap((strip) => this.#strip(strip, x, right)),
      ...timeAxis(now, span, x),
      ...this.#cursor(x, right),
    );
  }

  #strip({ title, series, top, bottom, ticks }, x, right) {
    const ceiling = roundCeiling(Math.max(...series.map((name) => this.peak(name))));
    const y = (value) => bottom - (value / ceiling) * (bottom - top);
    const shapes = [shape("text", { x: MARGIN.left, y: top - 8 }, title)];
    for (const value of ticks.map((share) => share * ceiling)) {
      const label = { x: MARGIN.left - 8, y: y(value) + 4, "text-anchor": "end" };
      shapes.push(shape("path", { class: "grid", d: `M${MARGIN.left} ${y(value)}H${right}` }));
      shapes.push(shape("text", label, compact.format(value)));
    }
    // In reverse, so that the size shows on top when every item is in use.
    for (const name of series.toReversed()) {
      for (const run of unbrokenRuns(this.#readings)) {
        const line = `M${run.map((reading) => `${x(reading.time)} ${y(reading[name])}`).join("L")}`;
        const area = `${line}V${bottom}H${x(run[0].time)}Z`;
        shapes.push(shape("path", { class: `area ${name}`, d: area }));
        shapes.push(shape("path", { class: `line ${name}`, d: line }));
      }
    }
    return shapes;
  }

  #cursor(x, right) {
    if (this.#pointerX === null) return [];
    const distance = (reading) => Math.abs(x(reading.time) - this.#pointerX);
    const nearest = this.#readings.reduce((a, b) => (distance(b) < distance(a) ? b : a));
    const { time, size, in_use, waiting } = nearest;
    const { top } = STRIPS[0];
    const text = `${clockTime(time)} · size ${size} · in use ${in_use} · waiting ${waiting}`;
    return [
      shape("path", { class: "cursor", d: `M${x(time)} ${top}V${STRIPS.at(-1).bottom}` }),
      shape("text", { class: "readout", x: right, y: top - 8, "text-anchor": "end" }, text),
    ];
  }
}

function timeAxis(now, span, x) {
  const step = span > 120_000 ? 60 : span > 75_000 ? 30 : 15;
  const labels = [shape("text", { x: x(now), y: TIME_AXIS_Y, "text-anchor": "end" }, "now")];
  for (let seconds = step; seconds * 1000 <= span; seconds += step) {
    const place = { x: x(now - seconds * 1000), y: TIME_AXIS_Y, "text-anchor": "middle" };
    labels.push(shape("text", place, seconds % 60 ? `−${seconds} s` : `−${seconds / 60} min`));
  }
  return labels;
}

function unbrokenRuns(readings) {
  const runs = [];
  readings.forEach((reading, index) => {
    if (index === 0 || reading.time - readings[index - 1].time > GAP_MS) runs.push([]);
    runs.at(-1).push(reading);
  });
  return runs;
}

// The least round number above `value` whose half is whole too.
function roundCeiling(value) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  const steps = unit === 1 ? [2, 4, 6, 8, 10] : [1.2, 1.6, 2, 3, 4, 5, 6, 8, 10];
  return steps.map((step) => Math.round(step * unit)).find((ceiling) => ceiling > value);
}

function shape(tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}
