// The two charts, drawn as SVG at the size that the page gives them.

import { localTime, whole } from "./dom.js";

const MARGIN = { left: 48, right: 16, top: 8, bottom: 22 };
const TIME_STEPS_S = [60, 300, 600, 900, 3600, 7200, 10800, 21600, 43200, 86400];
const LABEL_PX = 56;
const GAP_S = 90; // a longer wait between ticks is drawn as a break

function add(svg, tag, attributes, text = "") {
  const node = document.createElementNS(svg.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  svg.append(node);
}

// Clears the chart, draws its axes, and returns the scales.
function axes(svg, { start, end, ticks, valuesKw, clock, label }) {
  svg.replaceChildren();
  const right = svg.clientWidth - MARGIN.right;
  const bottom = svg.clientHeight - MARGIN.bottom;
  const leastKw = Math.min(...valuesKw);
  const mostKw = Math.max(...valuesKw, leastKw + 4);
  const roughKw = (mostKw - leastKw) / 5;
  const decade = 10 ** Math.floor(Math.log10(roughKw));
  const stepKw = decade * [1, 2, 3, 5, 10].find((factor) => factor * decade >= roughKw);
  const lowKw = Math.floor(leastKw / stepKw) * stepKw;
  const highKw = Math.ceil(mostKw / stepKw) * stepKw;
  const x = (ts) => MARGIN.left + ((ts - start) / (end - start)) * (right - MARGIN.left);
  const y = (kw) => bottom - ((kw - lowKw) / (highKw - lowKw)) * (bottom - MARGIN.top);
  for (let kw = lowKw; kw <= highKw; kw += stepKw) {
    add(svg, "line", { x1: MARGIN.left, x2: right, y1: y(kw), y2: y(kw) });
    add(svg, "text", { x: MARGIN.left - 6, y: y(kw) + 4, "text-anchor": "end" }, label(kw));
  }
  const stepS = TIME_STEPS_S.find((s) => x(start + s) - x(start) >= LABEL_PX) ?? end - start;
  for (const ts of ticks(stepS)) {
    add(svg, "text", { x: x(ts), y: bottom + 17, "text-anchor": "middle" }, clock(ts));
  }
  return { x, y, bottom };
}

function sayEmpty(svg, text) {
  svg.replaceChildren();
  add(svg, "text", { x: "50%", y: "50%", "text-anchor": "middle" }, text);
}

export function drawTrace(svg, trace, clock, label) {
  if (trace.ts.length < 2) return sayEmpty(svg, "No ticks yet");
  const names = ["baseline", "target", "measured"];
  const valuesKw = names.flatMap((name) => trace[`${name}_kw`]);
  const end = trace.ts.at(-1);
  const start = Math.min(...trace.ts, end - 120);
  const ticks = (stepS) => {
    const first = Math.ceil(start / stepS);
    return Array.from({ length: Math.floor(end / stepS) - first + 1 }, (_, step) => (first + step) * stepS);
  };
  const { x, y } = axes(svg, { start, end, ticks, valuesKw, clock, label });
  for (const name of names) {
    const steps = trace.ts.map((ts, row) => {
      const joined = Math.abs(ts - trace.ts[row - 1]) <= GAP_S;
      return `${joined ? "L" : "M"}${x(ts).toFixed(1)} ${y(trace[`${name}_kw`][row]).toFixed(1)}`;
    });
    add(svg, "path", { class: name, d: steps.join("") });
  }
}

export function drawOffers(svg, blocks, { now, timezone }) {
  const sells = (interval) => interval && interval.up_kw + interval.down_kw > 0;
  const bars = blocks
    .flatMap((block) => [
      { block, name: "ceiling", interval: block.day_ahead },
      { block, name: block.standing, interval: block.capacity },
    ])
    .filter(({ interval }) => sells(interval));
  svg.classList.toggle("empty", !bars.length);
  if (!bars.length) return sayEmpty(svg, "No capacity is planned, offered or awarded");
  const valuesKw = bars.flatMap(({ interval }) => [interval.up_kw, -interval.down_kw]);
  const { start } = blocks[0];
  const { end } = blocks.at(-1);
  const time = localTime(timezone);
  const weekday = localTime(timezone, { weekday: "short", hour: undefined, minute: undefined });
  const clock = (ts) => (time(ts) === "00:00" ? weekday(ts) : time(ts));
  const label = (kw) => whole(Math.abs(kw));
  // Taken from the blocks, the hours stay round through a change of the clocks.
  const hours = blocks.map((block) => block.start).filter((ts) => (ts - start) % 3600 === 0);
  const ticks = (stepS) => hours.filter((ts) => (parseInt(time(ts), 10) * 3600) % stepS === 0);
  const { x, y, bottom } = axes(svg, { start, end, ticks, valuesKw, clock, label });
  for (const { block, name, interval } of bars) {
    const width = x(block.end) - x(block.start);
    const gap = width < 4 ? 0 : 0.08 * width;
    add(svg, "rect", {
      class: name,
      x: x(block.start) + gap,
      width: width - 2 * gap,
      y: y(interval.up_kw),
      height: y(-interval.down_kw) - y(interval.up_kw),
    });
  }
  add(svg, "line", { x1: x(start), x2: x(end), y1: y(0), y2: y(0) });
  if (start <= now && now < end) add(svg, "line", { class: "now", x1: x(now), x2: x(now), y1: MARGIN.top, y2: bottom });
}
