// A day's blocks as a chart and a table, and the view of today's and tomorrow's.

import { drawOffers } from "./charts.js";
import { amount, byId, capacity, capitalised, element, fill, keyed, localTime, money, score, when, whole } from "./dom.js";

const SERIES = {
  energy_da: "energy", energy_rt: "energy", capability: "regulation capability",
  performance: "regulation performance", mileage: "mileage",
};

const APART = "\t"; // ends the part of a line that stands out

export function markPrices(id, { practice }, builtIn, text = "On built-in prices") {
  byId(id).classList.add("mark");
  byId(id).title = "This money is made up. It rests on round figures, or on offers that no market has seen.";
  fill(id, ...(practice ? ["Practice: not real money"] : builtIn ? [text] : []));
}

export function gateLine({ stage, start, end, opens, closes }, status) {
  const at = when(status);
  const span = end - start > 12 * 3600 ? dayName((start + end) / 2, status.timezone) : at(start);
  const minutes = whole(Math.ceil((closes - status.now) / 60));
  const times = opens <= status.now
    ? `open since ${at(opens)}, closes ${at(closes)}, in ${minutes} min`
    : `opens ${at(opens)}, closes ${at(closes)}`;
  return `${stage} for ${span}, ${times}`;
}

const dayName = (ts, timezone) =>
  localTime(timezone, { weekday: "long", month: "long", day: "numeric", hour: undefined, minute: undefined })(ts);

// A product is named only where the market has several.
function quantity({ product, price }, kw, block, status) {
  const name = block.positions.length > 1 ? `${product.replace("regulation-", "")} ` : "";
  return `${name}${whole(kw)} kW${price === null ? "" : ` at ${money(status)(price)}`}`;
}

// Where there are several auctions, each line says which it belongs to.
const auction = (gate, status) => (status.reserves && gate ? `${capitalised(gate.replaceAll("-", " "))}: ` : "");

// Steps that have the same gate and reason share a line.
function stepLines(block, status) {
  const lines = new Map();
  for (const step of block.steps) {
    const key = `${step.gate} ${step.why}`;
    lines.set(key, [...lines.get(key) ?? [], step]);
  }
  return [...lines.values()].map((steps) => {
    const bids = steps.map((step) => quantity(step, step.kw, block, status)).join(", ");
    return `${auction(steps[0].gate, status)}${bids}${APART}${steps[0].why}`;
  });
}

const AVAILABLE = { true: "yes", false: "no" };

// Each column's name, and its text for a block, in lines.
const columns = ({ reserves }) => Object.entries({
  "Standing": (block) => block.standing ?? "",
  "kW up / down": (block) => (block.capacity ? capacity(block.capacity) : ""),
  ...!reserves && { "Day-ahead": (block) => (block.day_ahead ? capacity(block.day_ahead) : "") },
  "Award": (block, status) => block.positions
    .filter((position) => position.awarded_kw || (position.awarded_kw === 0 && position.bids.length))
    .map((position) => quantity(position, position.awarded_kw, block, status)).join("\n"),
  [reserves ? "Available" : "Score"]: (block) => (block.score === null ? AVAILABLE[block.available] ?? "" : score(block.score)),
  "Pay": (block, status) => {
    const pay = amount(status, block, "regulation");
    return pay || (block.score ?? block.available) !== null ? money(status)(pay) : "";
  },
  "Steps bid, and why": (block, status) => [...stepLines(block, status), block.why].filter(Boolean).join("\n"),
});

// Neighbours that read the same are one row, unless they were scored or one is the present.
function runs(blocks, status) {
  const { now, pause } = status;
  const found = [];
  for (const block of blocks) {
    const sold = block.capacity?.up_kw + block.capacity?.down_kw > 0;
    const paused = pause && sold && block.end > now && block.start < (pause.until ?? Infinity);
    const why = paused ? `Not followed while paused. ${block.why}`.trim() : block.why;
    const cells = columns(status).map(([, text]) => text({ ...block, why }, status));
    const present = block.start <= now && now < block.end;
    const key = present || block.score !== null || block.available !== null ? block.start : cells.join("\n");
    if (found.at(-1)?.key === key) found.at(-1).end = block.end;
    else found.push({ key, cells, present, start: block.start, end: block.end });
  }
  return found;
}

function textLine(text) {
  const [first, rest] = text.split(APART);
  return element("div", "", ...(rest ? [element("span", "step", first), ` ${rest}`] : [first]));
}

export function showBlocks(id, prefix, blocks, status) {
  if (!blocks.length) return;
  const hours = (blocks.at(-1).end - blocks[0].start) / 3600;
  const clock = localTime(status.timezone);
  // On the day that the clocks change, an hour can come twice.
  const named = hours === 24 ? clock : localTime(status.timezone, { timeZoneName: "short" });
  const names = ["Time", ...columns(status).map(([name]) => name)];
  const rows = runs(blocks, status).map(({ cells: [standing, ...cells], present, start, end }) => {
    const line = element("tr", present ? "now" : "",
      element("td", "", `${named(start)}–${named(end).replace(/^00:00/, "24:00")}`),
      element("td", standing ? `standing ${standing}` : "", ...(standing ? [standing] : [])),
      ...cells.map((text) => element("td", "", ...(text ? text.split("\n").map(textLine) : []))));
    for (const cell of [...line.cells].slice(3, -1)) cell.dataset.name = names[cell.cellIndex];
    return keyed(start, line);
  });
  const heads = names.map((name) => element("th", "", name));
  const name = dayName(blocks[0].start + 43200, status.timezone);
  fill(`${id}-title`, `${prefix}${name}${hours === 24 ? "" : `, ${hours} hours`}`);
  fill(`${id}-blocks`, element("thead", "", element("tr", "", ...heads)), element("tbody", "", ...rows));
  drawOffers(byId(`${id}-chart`), blocks, status);
}

export const plan = {
  show(status) {
    const missing = [...new Set(status.built_in_prices.series.map((name) => SERIES[name] ?? name.replaceAll("_", "-")))];
    const text = missing.length ? `Bids and pay rest on built-in prices: ${missing.join(", ")}` : undefined;
    markPrices("plan-prices", status, missing.length || status.built_in_prices.today, text);
    fill("gates", ...status.next_gates.map((gate) => element("li", "", capitalised(gateLine(gate, status)))));
    showBlocks("today", "Today, ", status.blocks, status);
    showBlocks("tomorrow", "Tomorrow, ", status.tomorrow, status);
  },
};
