// The list of devices, which the daemon searches and pages, and one device.

import {
  NONE, address, byId, capitalised, counted, deviceLink, fill, kw, kwh, pointTo, row, when, whole, words,
} from "./dom.js";

const TYPING_MS = 200;

let typing = null;

function search() {
  typing = null;
  location.replace(address("#devices", { q: byId("search").value, state: byId("state").value }));
}

byId("state").addEventListener("change", search);
byId("search").addEventListener("input", () => {
  clearTimeout(typing);
  typing = setTimeout(search, TYPING_MS);
});

export const devices = {
  source: (query) => address("api/devices", query),
  show(status, found, query) {
    const states = Object.keys(status.devices).map((state) => new Option(capitalised(state), state));
    fill("state", new Option("Any state", ""), ...states);
    for (const [id, value = ""] of [["search", query.q], ["state", query.state]]) {
      if (typing === null && byId(id).value !== value) byId(id).value = value;
    }
    if (!found) return;
    const { total, matching, offset, limit, devices: listed } = found;
    const among = matching === total ? counted(total, "device") : `${whole(matching)} found among ${whole(total)}`;
    const none = total ? `None of ${counted(total, "device")} matches` : "No device is connected";
    fill("matching", matching ? `${whole(offset + 1)}–${whole(offset + listed.length)} of ${among}` : none);
    pointTo("previous", offset > 0 && address("#devices", { ...query, offset: Math.max(offset - limit, 0) }));
    pointTo("next", offset + limit < matching && address("#devices", { ...query, offset: offset + limit }));
    fill("listed", ...listed.map((one) => row([
      deviceLink(one),
      one.state,
      one.power_kw === null ? NONE : kw(one.power_kw),
      one.setpoint_kw === null ? "released" : kw(one.setpoint_kw),
    ])));
  },
};

const ifKnown = (value, text) => (value === null ? null : text(value));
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
    const facts = Object.entries({
      "State": one.state,
      "Setpoint": ifKnown(one.setpoint_kw, kw) ?? "released",
      "Allowed now": ifKnown(one.low_kw, (low) => `${kw(low)} to ${kw(one.high_kw)}`),
      "Rated": `${kw(-one.max_discharge_kw)} to ${kw(one.max_charge_kw)}`,
      "The car takes at most": ifKnown(one.takes_kw, kw),
      "Stored": ifKnown(one.energy_kwh, (held) => kwh(held) + (one.capacity_kwh ? ` of ${kwh(one.capacity_kwh)}` : "")),
      "Came": ifKnown(one.arrival, at),
      "Leaves": ifKnown(one.departure, guessed(one.departure_estimated, at)),
      "Still wants": ifKnown(one.wanted_kwh, guessed(one.wanted_estimated, kwh)),
      "Last heard": ifKnown(one.heard_at, (ts) => `${whole(Math.max(status.now - ts, 0))} s ago`) ?? "never",
    });
    fill("facts", ...facts.filter(([, text]) => text !== null).map((cells) => row(cells)));
  },
};
