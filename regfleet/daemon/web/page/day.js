// One past day, as the store has it.

import { markPrices, showBlocks } from "./blocks.js";
import {
  NONE, address, amount, byId, counted, either, fill, kwh, localTime, money, pointTo, row, score, whole,
} from "./dom.js";
import { commandRows } from "./now.js";

const SHORT_KWH = 1;

const today = ({ now, timezone }) => new Date(now * 1000).toLocaleDateString("en-CA", { timeZone: timezone });
const shifted = (date, days) => new Date(Date.parse(date) + days * 86400e3).toJSON()?.slice(0, 10);
const dateOf = (query, status) => query.date ?? shifted(today(status), -1);

function showPicker(date, last) {
  const input = byId("date");
  input.max = last;
  const valid = shifted(date, 0) === date;
  if (document.activeElement !== input) input.value = valid ? date : "";
  pointTo("earlier", valid && address("#day", { date: shifted(date, -1) }));
  pointTo("later", valid && date < last && address("#day", { date: shifted(date, 1) }));
}

function showFigures({ earnings, score: scored, blocks, stays, built_in_prices: builtIn }, status) {
  const waiting = earnings.estimated_blocks;
  const settled = blocks.some((block) => amount(status, block, "regulation") !== null);
  const said = (name, sign = 1) => money(status)(sign * amount(status, earnings, name));
  markPrices("day-prices", status, builtIn, "This day's money rests on built-in prices");
  fill("day-pay", settled ? said("regulation") : NONE);
  const estimated = waiting ? `Estimated for ${counted(waiting, "block")}` : "At published prices";
  fill("day-pay-note", settled ? estimated : "No block was settled");
  fill("day-net", settled ? said("net") : NONE);
  fill("day-net-note", settled ? `Energy ${said("energy", -1)}, wear ${said("wear", -1)}` : "");
  fill("day-score", score(scored));
  fill("day-score-note", `${counted(blocks.filter((block) => block.score !== null).length, "block")} scored`);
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
  if (target.value && target.validity.valid) location.hash = address("#day", { date: target.value });
});

export const day = {
  once: true, // a day can hold many stays, and is not read again at each poll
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
