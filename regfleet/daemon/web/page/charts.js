// The two charts, drawn by uPlot at the size that the page gives them.

import { localTime, whole } from "./dom.js";

const GAP_S = 90; // a longer wait between ticks is drawn as a break
const LINES = { baseline: { width: 1, dash: [4, 4] }, target: { width: 4 }, measured: { width: 1.5 } };
const STANDINGS = ["ceiling", "planned", "offered", "awarded"];

// A canvas has no style sheet, so each colour is asked of the page's.
const colour = (node, property) => getComputedStyle(node).getPropertyValue(property);

function ink(node, name) {
  node.classList.add(name);
  const found = colour(node, "--ink");
  node.classList.remove(name);
  return found;
}

function clear(node, text = "") {
  node.plot?.destroy();
  Object.assign(node, { plot: null, textContent: text });
  node.classList.toggle("empty", Boolean(text));
}

function draw(node, { data, series, span, timezone, label, hooks = {} }) {
  clear(node);
  const time = localTime(timezone);
  const weekday = localTime(timezone, { weekday: "short", hour: undefined, minute: undefined });
  const axis = { stroke: colour(node, "--dim"), font: "11px system-ui, sans-serif", ticks: { show: false } };
  const clock = (ts) => (time(ts) === "00:00" ? weekday(ts) : time(ts));
  const options = {
    width: node.clientWidth,
    height: node.clientHeight,
    cursor: { show: false },
    legend: { show: false },
    tzDate: (ts) => uPlot.tzDate(new Date(1000 * ts), timezone),
    scales: { x: { range: span } },
    axes: [
      { ...axis, size: 24, space: 60, grid: { show: false }, values: (_, ticks) => ticks.map(clock) },
      {
        ...axis,
        size: 52,
        space: 22,
        filter: (_, ticks) => ticks.map((kw) => (Number.isInteger(kw) ? kw : null)),
        grid: { stroke: colour(node, "--line"), width: 1 },
        values: (_, ticks) => ticks.map((kw) => (kw === null ? "" : label(kw))),
      },
    ],
    series: [{}, ...series.map((each) => ({ ...each, points: { show: false } }))],
    hooks,
  };
  node.plot = new uPlot(options, data, node);
}

export function drawTrace(node, trace, timezone) {
  if (trace.ts.length < 2) return clear(node, "No ticks yet");
  const end = trace.ts.at(-1);
  const rows = trace.ts.flatMap((ts, row) => (Math.abs(ts - trace.ts[row - 1]) > GAP_S ? [null, row] : [row]));
  const times = rows.map((row, at) => trace.ts[row ?? rows[at + 1]]);
  draw(node, {
    data: [times, ...Object.keys(LINES).map((name) => rows.map((row) => trace[`${name}_kw`][row] ?? null))],
    series: Object.entries(LINES).map(([name, line]) => ({ ...line, label: name, stroke: ink(node, name) })),
    span: [Math.min(trace.ts[0], end - 120), end],
    timezone,
    label: whole,
  });
}

export function drawOffers(node, blocks, { now, timezone, reserves }) {
  const interval = (block, name) => (name === "ceiling" ? !reserves && block.day_ahead : block.standing === name && block.capacity);
  const bars = STANDINGS.flatMap((name) => [
    { name, kw: blocks.map((block) => interval(block, name)?.up_kw || null) },
    { name, kw: blocks.map((block) => -interval(block, name)?.down_kw || null) },
  ]);
  if (!bars.some(({ kw }) => kw.some(Boolean))) return clear(node, "No capacity is planned, offered or awarded");
  const paths = uPlot.paths.bars({ size: [blocks.length > 100 ? 1 : 0.85, Infinity] });
  const markNow = ({ ctx, bbox, valToPos }) => {
    if (now < blocks[0].start || now >= blocks.at(-1).end) return;
    ctx.fillStyle = colour(node, "--text");
    ctx.fillRect(valToPos(now, "x", true), bbox.top, devicePixelRatio, bbox.height);
  };
  draw(node, {
    data: [blocks.map(({ start, end }) => (start + end) / 2), ...bars.map(({ kw }) => kw)],
    series: bars.map(({ name }) => ({ label: name, paths, width: 0, fill: ink(node, name) })),
    span: [blocks[0].start, blocks.at(-1).end],
    timezone,
    label: (kw) => whole(Math.abs(kw)),
    hooks: { draw: [markNow] },
  });
}
