// The banner, a pause, and the register of problems.

import { byId, capitalised, counted, element, fill, keyed, when, words } from "./dom.js";

const UNFOLDED = 5; // rows of problems, unless more than that are grave and still last

export function showBanner(level, headline, { register = [], notes = [] }) {
  byId("banner").className = level;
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

function period({ started, ended }, status) {
  const at = when(status);
  if (ended === null) return `since ${at(started)}`;
  return `over, ${[...new Set([at(started), at(ended)])].join(" to ")}`;
}

function problemRow([key, [first, ...others]], status, { cleared = false } = {}) {
  const cause = (problem) => capitalised(problem.cause);
  const item = element("li", `problem ${first.severity}${first.ended === null ? "" : " over"}`,
    element("span", "severity", first.severity),
    element("span", "when note", period(first, status)),
    element("p", "cause", cause(first)),
    element("p", "note", cleared ? "" : `${first.remedy} `, element("code", "", first.kind)));
  if (others.length) {
    const lines = others.map((other) => element("li", "note", `${cause(other)} (${period(other, status)})`));
    item.append(element("details", "",
      element("summary", "", `${others.length} more of this kind`), element("ul", "", ...lines)));
  }
  return keyed(key, item);
}

export function showProblems(status) {
  const groups = grouped(status.register.filter(({ kind }) => kind !== "paused")); // which has its own box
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

export function showPause(status) {
  const { pause } = status;
  byId("pause").hidden = !pause;
  if (!pause) return;
  const at = when(status);
  fill("pause-span", `Paused since ${at(pause.since)}, until ${pause.until === null ? "it is resumed" : at(pause.until)}`);
  fill("pause-reason", pause.reason ? `Reason: ${pause.reason}` : "No reason was given.");
}
