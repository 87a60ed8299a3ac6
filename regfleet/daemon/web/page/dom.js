// Numbers and times in words, and the one way in which anything gets onto the page: as text.

export const NONE = "–";
const WEEKDAY_S = 6 * 86400; // a weekday alone is ambiguous after this

export const byId = (id) => document.getElementById(id);
const format = (options) => new Intl.NumberFormat("en-US", { signDisplay: "negative", ...options }).format;
export const whole = format({ maximumFractionDigits: 0 });
export const tenths = format({ minimumFractionDigits: 1, maximumFractionDigits: 1 });
export const money = ({ currency }) => format({ style: "currency", currency });
export const perKwh = ({ currency }) => format({ style: "currency", currency, minimumFractionDigits: 3 });
// The key of an amount ends in its currency, as `net_eur` does.
export const amount = ({ currency }, record, name, per = "") => record[`${name}_${currency.toLowerCase()}${per}`];
export const percent = format({ style: "percent", minimumFractionDigits: 2 });
export const kw = (value) => `${(Math.abs(value) < 100 ? tenths : whole)(value)} kW`;
export const score = (value) => value?.toFixed(3) ?? NONE;
export const capacity = (span) => (span ? `${whole(span.up_kw)} / ${whole(span.down_kw)}` : NONE);
export const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
export const words = (name) => name.replaceAll("_", " ");
export const ifKnown = (value, text) => (value === null ? null : text(value));

export function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

// A row is known by its first cell.
export function row(cells, className = "") {
  const line = element("tr", className, ...cells.map((cell) => element("td", "", cell)));
  return keyed(line.cells[0].textContent, line);
}

export function keyed(key, node) {
  node.dataset.key = key;
  return node;
}

// What is there is changed in place, so that focus, a selection and a click that has begun survive.
export function fill(id, ...children) {
  merge(byId(id), element("div", "", ...children));
}

function merge(node, draft) {
  const key = (child) => `${child.nodeName} ${child.dataset?.key ?? ""}`;
  const spare = new Map();
  for (const child of node.childNodes) spare.set(key(child), [...spare.get(key(child)) ?? [], child]);
  const wanted = [...draft.childNodes].map((child) => update(spare.get(key(child))?.shift(), child));
  for (const child of [...spare.values()].flat()) child.remove();
  // Moving a node would take its focus, so the others move around it.
  let next = null;
  for (const child of wanted.reverse()) {
    if (child.contains(document.activeElement)) {
      while (child.nextSibling !== next) child.before(child.nextSibling);
    } else if (child.parentNode !== node || child.nextSibling !== next) node.insertBefore(child, next);
    next = child;
  }
}

function update(node, draft) {
  if (!node || node.isEqualNode(draft)) return node ?? draft;
  if (node instanceof Text) return Object.assign(node, { data: draft.data });
  for (const name of new Set([...node.getAttributeNames(), ...draft.getAttributeNames()])) {
    const value = draft.getAttribute(name);
    if (name === "open" || value === node.getAttribute(name)) continue; // the reader's own choice
    if (name === "style") node.style.cssText = draft.style.cssText; // the policy forbids the attribute
    else if (value === null) node.removeAttribute(name);
    else node.setAttribute(name, value);
  }
  merge(node, draft);
  return node;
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
