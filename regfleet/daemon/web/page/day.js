// One day, as the store has it.

import { markPrices, showBlocks } from "./blocks.js";
import {
  NONE, address, amount, byId, counted, either, fill, kwh, localTime, money, pointTo, row, score, whole,
} from "./dom.js";
import { commandRows } from "./now.js";

const SHORT_KWH = 1;
const TYPING_MS = 700;

let typing = null;

const today = ({ now, timezone }) => new Date(now * 1000).toLocaleDateString("en-CA", { timeZone: timezone });
const shifted = (date, days) => new Date(Date.parse(date) + days * 86400e3).toJSON()?.slice(0, 10);
const dateOf = (query, status) => query.date ?? today(status);

function showPicker(date, last) {
  const input = byId("date");
  const valid = shifted(date, 0) === date;
  // Any change to the field forgets the digits that have been typed so far.
  if (document.activeElement !== input && typing === null) input.value = valid ? date : "";
  pointTo("earlier", valid && address("#day", { date: shifted(date, -1) }));
  pointTo("later", valid && date < last && address("#day", { date: shifted(date, 1) }));
}

function showFigures({ earnings, score: scored, available_share: share, blocks, stays, built_in_prices: builtIn }, status) {
  const waiting = earnings.estimated_blocks;
  const settled = blocks.some((block) => amount(status, block, "regulation") !== null);
  const said = (name, sign = 1) => money(status)(sign * amount(status, earnings, name));
  markPrices("day-prices", status, builtIn, "This day's money rests on built-in prices");
  fill("day-pay", settled ? said("regulation") : NONE);
  const estimated = waiting ? `Estimated for ${counted(waiting, "block")}` : "At published prices";
  fill("day-pay-note", settled ? estimated : "No block was settled");
  fill("day-net", settled ? said("net") : NONE);
  fill("day-net-note", settled ? `Energy ${said("energy", -1)}, wear ${said("wear", -1)}` : "");
  const judged = counted(blocks.filter((block) => (block.score ?? block.available) !== null).length, "block");
  fill("day-score", share === null ? score(scored) : `${whole(100 * share)}%`);
  fill("day-score-note", status.reserves ? `Of ${judged} sold` : `${judged} scored`);
  fill("day-count", whole(stays.count));
  fill("day-count-note", stays.count ? `${whole(stays.left_short)} left short, ${kwh(stays.delivered_kwh)} given` : "");
}

function showStays({ stays: { count, listed, pruned }, timezone }) {
  const came = localTime(timezone, { weekday: "short" });
  const left = localTime(timezone);
  either(count, "day-ended", "day-empty");
  fill("day-empty", pruned ? "Stays are no longer kept for this day." : "No stay ended on this day.");
  fill("day-unlisted", count > listed.length ? `${listed.length} of ${whole(count)}, those left short first` : "");
  fill("day-stays", ...listed.map(({ estimated_undelivered_kwh: lack, ...stay }) => row([
    `${stay.gateway}/${stay.id}`,
    came(stay.arrival),
    left(stay.departure),
    kwh(stay.delivered_kwh),
    lack >= 0.05 ? `about ${kwh(lack)}` : NONE,
  ], lack > SHORT_KWH ? "warning" : "")));
}

byId("date").addEventListener("change", ({ target }) => {
  clearTimeout(typing);
  typing = setTimeout(() => {
    typing = null;
    if (target.value >= target.min) location.hash = address("#day", { date: target.value });
  }, TYPING_MS);
});

export const day = {
  // A day can hold many stays, so it is read seldom. A past one changes only as prices are published.
  freshS: (query, status) => (dateOf(query, status) === today(status) ? 30 : 300),
  source: (query, status) => address("api/day", { date: dateOf(query, status) }),
  show(status, found, query) {
    showPicker(dateOf(query, status), today(status));
    if (!found) return;
    showFigures(found, status);
    showBlocks("day", "", found.blocks, status);
    showStays(found);
    byId("day-operated").hidden = !found.commands.length;
    fill("day-commands", ...commandRows(found.commands, localTime(found.timezone)));
  },
};
