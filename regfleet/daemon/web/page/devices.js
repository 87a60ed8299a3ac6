// The list of devices, which the daemon searches and pages, and one device.

import {
  NONE, address, capitalised, deviceLink, fill, ifKnown, kw, kwh, link, row, when, whole, words,
} from "./dom.js";
import { searchable, showPages } from "./lists.js";

const showSearch = searchable("#devices", { q: "search", state: "state" });

export const devices = {
  list: true,
  source: (query) => address("api/devices", query),
  show(status, found, query) {
    const states = Object.keys(status.devices).map((state) => new Option(capitalised(state), state));
    fill("state", new Option("Any state", ""), ...states);
    showSearch(query);
    fill("at-site", ...(query.site ? [`At ${query.site}. `, link("#devices", "All devices")] : []));
    if (!found) return;
    const listed = found.devices;
    showPages("", "device", found, listed.length, query);
    fill("listed", ...listed.map((one) => row([
      deviceLink(one),
      one.state,
      one.power_kw === null ? NONE : kw(one.power_kw),
      one.setpoint_kw === null ? "released" : kw(one.setpoint_kw),
    ])));
  },
};

const guessed = (estimated, text) => (value) => (estimated ? `about ${text(value)}, estimated` : text(value));

function overridden({ charge_now: chargeNow, departure, need_kwh: need }, at) {
  const parts = [chargeNow && "charge now", departure && `leaves ${at(departure)}`, need !== null && `needs ${kwh(need)}`];
  return `Overridden: ${parts.filter(Boolean).join(", ")}`;
}

export const device = {
  tab: "devices",
  source: (query) => address("api/device", query),
  show(status, one) {
    if (!one) return;
    const at = when(status);
    fill("label", `${one.gateway}/${one.id}`);
    fill("power", one.power_kw === null ? `About ${kw(one.assumed_kw)}, assumed` : kw(one.power_kw));
    fill("why", one.doubt ? `${one.why} Cause: ${words(one.doubt)}.` : one.why);
    fill("override", ...(one.override ? [overridden(one.override, at)] : []));
    fill("lacking", one.short_kwh ? `It will leave at least ${kwh(one.short_kwh)} short` : "");
    const stated = [ifKnown(one.stated_departure, (ts) => `leaves ${at(ts)}`), ifKnown(one.stated_kwh, (need) => `needs ${kwh(need)}`)];
    const facts = Object.entries({
      "Driver": one.driver,
      "State": one.state,
      "Setpoint": ifKnown(one.setpoint_kw, kw) ?? "released",
      "Allowed now": ifKnown(one.low_kw, (low) => `${kw(low)} to ${kw(one.high_kw)}`),
      "Rated": `${kw(-one.max_discharge_kw)} to ${kw(one.max_charge_kw)}`,
      "The car takes at most": ifKnown(one.takes_kw, kw),
      "Stored": ifKnown(one.energy_kwh, (held) => kwh(held) + (one.capacity_kwh ? ` of ${kwh(one.capacity_kwh)}` : "")),
      "Came": ifKnown(one.arrival, at),
      "Leaves": ifKnown(one.departure, guessed(one.departure_estimated, at)),
      "Still wants": ifKnown(one.wanted_kwh, guessed(one.wanted_estimated, kwh)),
      "The driver stated": stated.filter(Boolean).join(", ") || null,
      "Site": ifKnown(one.site, (id) => link(address("#sites", { q: `${one.gateway}/${id}` }), id)),
      "Tariff": one.tariff ?? "none",
      "Last heard": ifKnown(one.heard_at, (ts) => `${whole(Math.max(status.now - ts, 0))} s ago`) ?? "never",
    });
    fill("facts", ...facts.filter(([, text]) => text !== null).map((cells) => row(cells)));
  },
};
