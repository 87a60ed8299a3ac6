// Polls the JSON API and fills the page. Text is only ever set as text, never parsed as HTML.

import { drawOffers, drawTrace } from "./charts.js";

const POLL_MS = 2000;
const TIMEOUT_MS = 5000;
const NONE = "–";
const UNFOLDED = 5; // rows of problems, unless more than that are grave and still last
const WEEKDAY_S = 6 * 86400; // a weekday alone is ambiguous after this

const byId = (id) => document.getElementById(id);
const format = (options) => new Intl.NumberFormat("en-US", { signDisplay: "negative", ...options }).format;
const whole = format({ maximumFractionDigits: 0 });
const tenths = format({ minimumFractionDigits: 1, maximumFractionDigits: 1 });
const usd = format({ style: "currency", currency: "USD" });
const percent = format({ style: "percent", minimumFractionDigits: 2 });
const kw = (value) => `${(Math.abs(value) < 100 ? tenths : whole)(value)} kW`;
const score = (value) => value?.toFixed(3) ?? NONE;
const capacity = (span) => (span ? `${whole(span.up_kw)} / ${whole(span.down_kw)}` : NONE);
const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
const words = (name) => name.replaceAll("_", " ");

function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

const row = (cells, className = "") =>
  element("tr", className, ...cells.map((cell) => element("td", "", cell)));

// Leaves unchanged content alone, so that a selection survives and a screen reader stays quiet.
function fill(id, ...children) {
  const node = byId(id);
  const draft = node.cloneNode();
  draft.append(...children);
  if (!draft.isEqualNode(node)) node.replaceChildren(...draft.childNodes);
}

function localTime(timeZone, options) {
  const layout = { timeZone, hour: "2-digit", minute: "2-digit", hourCycle: "h23", ...options };
  const { format } = new Intl.DateTimeFormat("en-US", layout);
  return (ts) => format(ts * 1000);
}

function showBanner(level, headline, { register = [], notes = [] }) {
  byId("banner").className = register.some(pressing) ? `${level} critical` : level;
  fill("headline", headline);
  fill("tally", tally(register));
  fill("problems", ...notes.map((note) => element("li", "", note)));
  document.title = `${level === "ok" ? "" : "⚠ "}${headline} · regfleet`;
}

const pressing = ({ severity, ended }) => severity !== "warning" && ended === null;

function tally(register) {
  const lasting = register.filter(({ ended }) => ended === null);
  const count = (severity) => lasting.filter((problem) => problem.severity === severity).length;
  return [
    counted(count("fault"), "fault"),
    `${count("critical")} critical`,
    counted(count("warning"), "warning"),
    counted(register.length - lasting.length, "past incident"),
  ].filter((part) => !part.startsWith("0")).join(", ");
}

// One group for each kind, in the order given. What lasts is kept apart from what is over.
function grouped(problems) {
  const groups = new Map();
  for (const problem of problems) {
    const key = `${problem.kind}-${problem.ended === null ? "lasting" : "over"}`;
    groups.set(key, [...(groups.get(key) ?? []), problem]);
  }
  return [...groups];
}

function period({ started, ended }, { timezone, now }) {
  const at = (ts) =>
    localTime(timezone, now - ts < WEEKDAY_S ? { weekday: "short" } : { month: "short", day: "numeric" })(ts);
  if (ended === null) return `since ${at(started)}`;
  return `over, ${[...new Set([at(started), at(ended)])].join(" to ")}`;
}

function problemRow([key, [first, ...others]], status, { cleared = false } = {}) {
  const cause = (problem) => problem.cause.charAt(0).toUpperCase() + problem.cause.slice(1);
  const item = element("li", `problem ${first.severity}${first.ended === null ? "" : " over"}`,
    element("span", "severity", first.severity),
    element("span", "when note", period(first, status)),
    element("p", "cause", cause(first)),
    element("p", "note", cleared ? "" : `${first.remedy} `, element("code", "", first.kind)));
  if (others.length) {
    const lines = others.map((other) => element("li", "note", `${cause(other)} (${period(other, status)})`));
    const more = element("details", "",
      element("summary", "", `${others.length} more of this kind`), element("ul", "", ...lines));
    more.id = `${cleared ? "cleared" : "more"}-${key}`;
    more.open = byId(more.id)?.open ?? false; // or each poll would close it
    item.append(more);
  }
  return item;
}

function showProblems(status) {
  const groups = grouped(status.register);
  const rows = groups.map((group) => problemRow(group, status));
  const least = Math.max(UNFOLDED, groups.filter(([, [first]]) => pressing(first)).length);
  const shown = rows.length > least + 1 ? least : rows.length; // folding one row saves nothing
  const folded = groups.slice(shown).map(([, [first]]) => words(first.kind));
  byId("wrong").hidden = !rows.length;
  byId("folded").hidden = !folded.length;
  fill("register", ...rows.slice(0, shown));
  fill("folded-kinds", `${folded.length} more: ${folded.join(", ")}`);
  fill("rest", ...rows.slice(shown));
  byId("past").hidden = !status.cleared.length;
  fill("cleared-count", `${counted(status.cleared.length, "problem")} cleared in the last day`);
  fill("cleared", ...grouped(status.cleared).map((group) => problemRow(group, status, { cleared: true })));
}

function showTiles({ tick, thresholds, today, ...status }) {
  const signal = status.signal_age_s === null ? "no signal yet" : `signal ${whole(status.signal_age_s)} s ago`;
  fill("measured", tick ? kw(tick.measured_kw) : NONE);
  const assumed = Math.abs(tick?.assumed_kw) >= 0.05; // less would show as 0.0
  fill("assumed", assumed ? `and ${kw(tick.assumed_kw)} assumed` : "");
  fill("target", tick ? `Target ${kw(tick.target_kw)}, ${signal}` : "");
  fill("score", score(status.score));
  const tone = status.score < thresholds.qualify ? "fault" : status.score < thresholds.floor ? "warning" : "ok";
  byId("score").className = status.score === null ? "figure" : `figure ${tone}`;
  fill("rolling", `Rolling ${score(status.rolling_score)}, aiming above ${thresholds.floor}`);
  fill("award", capacity(tick));
  fill("baseline", tick ? `Around a baseline of ${kw(tick.baseline_kw)}` : "");
  fill("pay", usd(today.regulation_usd));
  fill("net", `${usd(today.net_usd)} after energy and wear`);
}

function showMoney({ today, week, blocks, now }, clock) {
  const parts = [["Regulation", 1], ["Energy", -1], ["Wear", -1], ["Net", 1]];
  fill("earnings", ...parts.map(([name, sign]) =>
    row([name, ...[today, week].map((period) => usd(sign * period[`${name.toLowerCase()}_usd`]))])));
  const waiting = week.estimated_blocks;
  fill("estimated", waiting ? `Estimated for ${counted(waiting, "block")} with no published price.` : "");
  fill("blocks", ...blocks.map((block) => row([
    clock(block.start),
    ...[block.day_ahead, block.hour_ahead, block.held].map(capacity),
    score(block.score),
    block.regulation_usd === null ? NONE : usd(block.regulation_usd),
  ], block.start <= now && now < block.end ? "now" : "")));
}

function showFleet({ devices, gateways, attention, timezone }) {
  const states = Object.entries(devices);
  const total = states.reduce((sum, [, count]) => sum + count, 0);
  fill("size", `${counted(total, "device")}, ${counted(gateways, "gateway")}`);
  fill("states", ...states.map(([state, count]) => element("li", state, `${whole(count)} ${state}`)));
  fill("shares", ...states.map(([state, count]) => {
    const share = element("span", state);
    share.style.flexGrow = count;
    return share;
  }));
  const troubles = Object.entries(attention.counts).filter(([, count]) => count);
  fill("troubles", troubles.map(([why, count]) => `${words(why)}: ${whole(count)}`).join(", "));
  byId("untroubled").hidden = troubles.length > 0;
  byId("attention").hidden = !troubles.length;
  const leaves = localTime(timezone, { weekday: "short" });
  fill("troubled", ...attention.devices.map((device) => row([
    `${device.gateway}/${device.id}`,
    words(device.reasons.map((why) => (why === "doubted" ? `doubted (${device.doubt})` : why)).join(", ")),
    device.short_kwh ? `${tenths(device.short_kwh)} kWh` : NONE,
    device.departure === null ? NONE : leaves(device.departure),
  ])));
}

function showDrivers({ drivers: { risk, day, week, left_short: short }, timezone }) {
  const share = ({ estimated_undelivered_share: value }) => (value === null ? NONE : percent(value));
  fill("served",
    row(["Stays finished", whole(day.stays), whole(week.stays)]),
    row(["Left short", whole(day.left_short), whole(week.left_short)]),
    row(["Undelivered, estimated", share(day), share(week)], week.estimated_undelivered_share > risk ? "warning" : ""));
  fill("risk", `Up to ${percent(risk)} of the energy may go undelivered.`);
  byId("whole").hidden = short.length > 0;
  byId("shorted").hidden = !short.length;
  fill("unlisted", day.left_short > short.length ? `The newest ${short.length} of ${whole(day.left_short)}` : "");
  const left = localTime(timezone, { weekday: "short" });
  fill("short", ...short.map((stay) => row([
    `${stay.gateway}/${stay.id}`,
    left(stay.departure),
    `about ${tenths(stay.estimated_undelivered_kwh)} kWh`,
  ])));
}

const stamp = ({ timezone, now }) =>
  localTime(timezone, { weekday: "short", second: "2-digit", timeZoneName: "short" })(now);

function drawCharts({ status, trace }) {
  const clock = localTime(status.timezone);
  drawTrace(byId("trace"), trace, clock, whole);
  drawOffers(byId("offers"), status.blocks, status.now, clock, whole);
}

function show({ status, trace }) {
  document.querySelector("main").hidden = false;
  fill("context", `${status.market} market · ${status.strategy} strategy · ${stamp(status)}`);
  showBanner(status.level, status.headline, status);
  showProblems(status);
  showTiles(status);
  showMoney(status, localTime(status.timezone));
  showFleet(status);
  showDrivers(status);
  drawCharts({ status, trace });
}

async function get(path) {
  const reply = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!reply.ok) throw new Error(`HTTP ${reply.status}`);
  return reply.json();
}

let last = null;

async function poll() {
  try {
    const [status, trace] = await Promise.all([get("api/status"), get("api/trace")]);
    last = { status, trace };
    show(last);
  } catch (error) {
    const stale = last ? [`The figures below are from ${stamp(last.status)}.`] : [];
    showBanner("lost", "No answer from the daemon", { notes: [...stale, `${error.message}. Trying again.`] });
  }
  setTimeout(poll, POLL_MS);
}

addEventListener("resize", () => last && drawCharts(last));
poll();
