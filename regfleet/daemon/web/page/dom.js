// Numbers and times in words, and the one way in which anything gets onto the page: as text.

export const NONE = "–";
const WEEKDAY_S = 6 * 86400; // a weekday alone is ambiguous after this

export const byId = (id) => document.getElementById(id);
const format = (options) => new Intl.NumberFormat("en-US", { signDisplay: "negative", ...options }).format;
export const whole = format({ maximumFractionDigits: 0 });
export const tenths = format({ minimumFractionDigits: 1, maximumFractionDigits: 1 });
export const money = ({ currency }) => format({ style: "currency", currency });
// The key of an amount ends in its currency, as `net_eur` does.
export const amount = ({ currency }, record, name) => record[`${name}_${currency.toLowerCase()}`];
export const percent = format({ style: "percent", minimumFractionDigits: 2 });
export const kw = (value) => `${(Math.abs(value) < 100 ? tenths : whole)(value)} kW`;
export const score = (value) => value?.toFixed(3) ?? NONE;
export const capacity = (span) => (span ? `${whole(span.up_kw)} / ${whole(span.down_kw)}` : NONE);
export const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
export const words = (name) => name.replaceAll("_", " ");

export function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

export const row = (cells, className = "") =>
  element("tr", className, ...cells.map((cell) => element("td", "", cell)));

// Leaves unchanged content alone, so that a selection survives and a screen reader stays quiet.
export function fill(id, ...children) {
  const node = byId(id);
  const draft = node.cloneNode();
  draft.append(...children);
  if (!draft.isEqualNode(node)) node.replaceChildren(...draft.childNodes);
}

export function localTime(timeZone, options) {
  const layout = { timeZone, hour: "2-digit", minute: "2-digit", hourCycle: "h23", ...options };
  const { format } = new Intl.DateTimeFormat("en-US", layout);
  return (ts) => format(ts * 1000);
}

// With its weekday, or its date where that is far from now.
export function when({ timezone, now }) {
  const near = localTime(timezone, { weekday: "short" });
  const far = localTime(timezone, { month: "short", day: "numeric" });
  return (ts) => (Math.abs(now - ts) < WEEKDAY_S ? near : far)(ts);
}

// An id keeps its case, since it may be copied into a command.
export const capitalised = (text) => /^\S*[/\d]/.test(text) ? text : text.charAt(0).toUpperCase() + text.slice(1);
export const kwh = (value) => `${tenths(value)} kWh`;

export function address(view, query = {}) {
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value)).toString();
  return given ? `${view}?${given}` : view;
}

export const link = (href, ...children) => Object.assign(element("a", "", ...children), { href });

export function deviceLink({ gateway, id }) {
  const label = `${gateway}/${id}`;
  return link(address("#device", { label }), label);
}

// Shows the part with that id, or else the note that stands in for it.
export function either(shown, id, otherwise) {
  byId(id).hidden = !shown;
  byId(otherwise).hidden = Boolean(shown);
}

// A link with nowhere to go stays in its place, greyed.
export function pointTo(id, href) {
  if (href) byId(id).href = href;
  else byId(id).removeAttribute("href");
}
