// The first view: what the fleet is doing now.

import { gateLine, markPrices } from "./blocks.js";
import { drawOffers, drawTrace } from "./charts.js";
import {
  NONE, address, amount, byId, capacity, capitalised, counted, deviceLink, either, element, fill, ifKnown, keyed,
  kw, link, localTime, money, percent, row, score, tenths, when, whole, words,
} from "./dom.js";

function showTiles({ tick, thresholds, today, ...status }) {
  const heard = status.reserves ? "reading" : "signal";
  const signal = status.signal_age_s === null ? `no ${heard} yet` : `${heard} ${whole(status.signal_age_s)} s ago`;
  fill("measured", tick ? kw(tick.measured_kw) : NONE);
  const assumed = Math.abs(tick?.assumed_kw) >= 0.05; // less would show as 0.0
  fill("assumed", assumed ? `and ${kw(tick.assumed_kw)} assumed` : "");
  fill("target", tick ? `Target ${kw(tick.target_kw)}, ${signal}` : "");
  fill("score", score(status.score));
  const tone = status.score < thresholds.qualify ? "fault" : status.score < thresholds.floor ? "warning" : "ok";
  byId("score").className = status.score === null ? "figure" : `figure ${tone}`;
  fill("rolling", `Rolling ${score(status.rolling_score)}, aiming above ${thresholds.floor}`);
  if (status.reserves) showReserves(status.reserves);
  const said = (name) => money(status)(amount(status, today, name));
  fill("pay", said("regulation"));
  fill("net", `${said("net")} after energy and wear`);
  markPrices("pay-prices", status, status.built_in_prices.today);
}

// These markets have no score. They pay for being there.
function showReserves({ hz, products, available_share: share, stated_share: stated }) {
  const sold = products.filter((held) => held.sold_kw);
  const there = sold.every((held) => held.maintained_kw > held.sold_kw - 0.5);
  fill("score", hz === null ? NONE : `${hz.toFixed(3)} Hz`);
  byId("score").className = sold.length ? `figure ${there ? "ok" : "fault"}` : "figure";
  const lines = [!sold.length ? "Nothing is sold now." : there ? "All that is sold is there." : "Less is there than is sold."];
  if (share !== null) lines.push(`Available in ${tenths(100 * share)}% of the week's sold hours, aiming at ${tenths(100 * stated)}%`);
  fill("rolling", lines.join(" "));
}

function showProducts(status) {
  const { positions } = status.blocks.find(({ end }) => status.now < end);
  fill("products", ...positions.map(({ product, bids, awarded_kw: awarded, price }) => {
    const held = status.reserves?.products.find((each) => each.product === product);
    const figures = [
      whole(bids.reduce((sum, step) => sum + step.kw, 0)),
      ifKnown(awarded, whole),
      ifKnown(price, money(status)),
      ...(status.reserves ? [held?.sold_kw ? whole(held.maintained_kw) : null] : []),
    ];
    return row([product, ...figures.map((text) => text ?? NONE)], held?.maintained_kw <= held?.sold_kw - 0.5 ? "critical" : "");
  }));
}

function showSites({ sites, tariffs }) {
  const states = Object.entries(sites).filter(([, count]) => count);
  fill("site-states", states.map(([state, count]) => `${whole(count)} ${words(state)}`).join(", ") || "No device is at a site");
  const used = tariffs.filter((tariff) => tariff.devices);
  fill("tariff-count", used.length ? `${counted(used.length, "tariff")} in use.` : "");
}

function showCapacity({ blocks, now, tick, pause }) {
  const block = blocks.find(({ end }) => now < end);
  const sold = block.capacity && block.capacity.up_kw + block.capacity.down_kw > 0;
  const followed = !pause && block.held?.up_kw + block.held?.down_kw > 0;
  fill("standing", `${capitalised(block.standing ?? "capacity")}, kW up / down`);
  fill("capacity", capacity(block.capacity));
  if (!sold) fill("baseline", block.why);
  else if (!followed) fill("baseline", pause ? "Not followed while paused" : "Not followed until it is awarded");
  else fill("baseline", tick ? `Around a baseline of ${kw(tick.baseline_kw)}` : "");
}

function showMoney({ today, week, built_in_prices: builtIn, ...status }) {
  const parts = [["Regulation", 1], ["Energy", -1], ["Wear", -1], ["Net", 1]];
  fill("earnings", ...parts.map(([name, sign]) =>
    row([name === "Regulation" && status.reserves ? "Reserves" : name, ...[today, week].map((period) => money(status)(sign * amount(status, period, name.toLowerCase())))])));
  const waiting = week.estimated_blocks;
  fill("estimated", waiting ? `Estimated for ${counted(waiting, "block")} with no published price.` : "");
  markPrices("earnings-prices", status, builtIn.week);
}

function showFleet({ devices, gateways, attention, timezone }) {
  const states = Object.entries(devices);
  const total = states.reduce((sum, [, count]) => sum + count, 0);
  fill("size", `${counted(total, "device")}, ${counted(gateways, "gateway")}`);
  fill("states", ...states.map(([state, count]) =>
    element("li", state, link(address("#devices", { state }), `${whole(count)} ${state}`))));
  fill("shares", ...states.map(([state, count]) => {
    const share = element("span", state);
    share.style.flexGrow = count;
    return share;
  }));
  const troubles = Object.entries(attention.counts).filter(([, count]) => count);
  fill("troubles", troubles.map(([why, count]) => `${words(why)}: ${whole(count)}`).join(", "));
  either(troubles.length, "attention", "untroubled");
  const leaves = localTime(timezone, { weekday: "short" });
  fill("troubled", ...attention.devices.map((device) => row([
    deviceLink(device),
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
  either(short.length, "shorted", "whole");
  fill("unlisted", day.left_short > short.length ? `The newest ${short.length} of ${whole(day.left_short)}` : "");
  const left = localTime(timezone, { weekday: "short" });
  fill("short", ...short.map((stay) => row([
    `${stay.gateway}/${stay.id}`,
    left(stay.departure),
    `about ${tenths(stay.estimated_undelivered_kwh)} kWh`,
  ])));
}

const FROM_DRIVERS = ["stay", "week"];

export function commandRows(commands, at) {
  return commands.map(({ id, ts, command, reason, detail }) => keyed(id, element("li", "command",
    element("span", "note", at(ts)),
    element("strong", "", FROM_DRIVERS.includes(command) ? "driver's page" : command),
    element("p", "", reason || (FROM_DRIVERS.includes(command) ? "" : "No reason was given.")),
    element("p", "note", capitalised(detail)))));
}

export const now = {
  source: () => "api/trace",
  show(status, trace) {
    showTiles(status);
    showCapacity(status);
    showProducts(status);
    showSites(status);
    showMoney(status);
    showFleet(status);
    showDrivers(status);
    fill("next-gate", ...status.next_gates.slice(0, 1).map((gate) => `Next gate: ${gateLine(gate, status)}.`));
    byId("operated").hidden = !status.commands.length;
    fill("commands", ...commandRows(status.commands, when(status)));
    if (trace) drawTrace(byId("trace"), trace, status.timezone);
    drawOffers(byId("offers"), [...status.blocks, ...status.tomorrow], status);
  },
};
