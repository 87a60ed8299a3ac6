// Polls the JSON API, and shows the view that the address names, as in #day?date=2026-06-01.

import { plan } from "./blocks.js";
import { day } from "./day.js";
import { device, devices } from "./devices.js";
import { byId, capitalised, fill, localTime } from "./dom.js";
import { now } from "./now.js";
import { showBanner, showPause, showProblems } from "./problems.js";
import { sites } from "./sites.js";

const POLL_MS = 2000;
const STATUS_TIMEOUT_MS = 5000;
const VIEW_TIMEOUT_MS = 15000; // the daemon gives a store ten seconds

// A view has `show(status, answer, query)`, and may have a `source` for that answer, which is
// asked for at each poll, or when it is older than `freshS`.
const VIEWS = new Map(Object.entries({ now, plan, day, devices, device, sites }));

let status = null;
let answer = {}; // the last one for a view: its name, its `source`, and a `body` or an `error`
let asking = null;

const stamp = ({ timezone, now: ts }) =>
  localTime(timezone, { weekday: "short", second: "2-digit", timeZoneName: "short" })(ts);

function place() {
  const [, asked, query] = location.hash.match(/^#?([^?]*)\??(.*)$/);
  const name = VIEWS.has(asked) ? asked : "now";
  return { name, view: VIEWS.get(name), query: Object.fromEntries(new URLSearchParams(query)) };
}

// Gives a `body`, or an `error` in plain words. The browser's and the store's own are of no use here.
async function get(path, timeoutMs) {
  try {
    const reply = await fetch(path, { signal: AbortSignal.timeout(timeoutMs) });
    if (reply.ok) return { body: await reply.json() };
    const { error } = await reply.json().catch(() => ({}));
    if (error && reply.status < 500) return { error };
    return { error: `${error?.split(":")[0] ?? "the daemon could not give this"}. Trying again` };
  } catch ({ name }) {
    return { error: `${name === "TimeoutError" ? "the daemon is slow to answer" : "the daemon cannot be reached"}. Trying again` };
  }
}

function show() {
  if (!status) return;
  const { name, view, query } = place();
  const source = view.source?.(query, status);
  // A list stays up while the next is sought. Another day's or device's figures must not.
  const { body, error } = answer.source === source || (view.list && answer.name === name) ? answer : {};
  for (const other of VIEWS.keys()) byId(`view-${other}`).hidden = other !== name;
  for (const tab of document.querySelectorAll("nav a")) {
    tab.ariaCurrent = tab.hash === `#${view.tab ?? name}` ? "page" : null;
  }
  byId(`view-${name}`).classList.toggle("unanswered", !body);
  byId("refusal").hidden = !error || byId("banner").className === "lost";
  fill("refusal", error ? `${capitalised(error)}.` : "");
  view.show(status, body, query);
}

async function ask() {
  const { name, view, query } = place();
  const source = status && view.source?.(query, status);
  if (!source || source === asking) return;
  const kept = answer.source === source && answer.body;
  if (kept && Math.abs(status.now - answer.at) < (view.freshS?.(query, status) ?? 0)) return;
  asking = source;
  const [at, outcome] = [status.now, await get(source, VIEW_TIMEOUT_MS)];
  if (asking !== source) return; // the address has changed since
  [asking, answer] = [null, { name, source, at, ...outcome }];
  show();
}

async function poll() {
  const { body, error } = await get("api/status", STATUS_TIMEOUT_MS);
  setTimeout(poll, POLL_MS);
  if (error) {
    const stale = status ? [`The figures below are from ${stamp(status)}.`] : [];
    showBanner("lost", "No answer from the daemon", { notes: [...stale, `${capitalised(error)}.`] });
    byId("refusal").hidden = true;
    return;
  }
  status = { ...body, now: body.now - body.clock_step_s };
  fill("context", `${status.market} market · ${status.strategy} strategy · ${stamp(status)}`);
  showBanner(status.level, status.headline, status);
  document.body.classList.toggle("standby", status.standby);
  document.body.classList.toggle("reserves", Boolean(status.reserves));
  showPause(status);
  showProblems(status);
  ask();
  show();
}

addEventListener("hashchange", () => {
  if (place().name !== answer.name) answer = {};
  show();
  ask();
});
addEventListener("resize", show);
poll();
