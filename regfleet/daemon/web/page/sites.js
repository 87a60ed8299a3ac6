// The tariffs as they stand now, and the list of sites.

import { NONE, address, amount, byId, element, fill, ifKnown, kw, link, perKwh, row, whole, words } from "./dom.js";
import { searchable, showPages } from "./lists.js";

const TONES = { over_limit: "critical", meter_silent: "warning" };

const showSearch = searchable("#sites", { q: "site-search" });

function tariffRow(tariff, status) {
  const price = (way) => ifKnown(amount(status, tariff, way, "_per_kwh"), perKwh(status)) ?? NONE;
  const prices = tariff.wholesale ? ["wholesale", "wholesale"] : [price("import"), price("export")];
  return row([tariff.name, whole(tariff.devices), ...prices, tariff.demand_charge ? "yes" : "no"]);
}

function siteRow(site) {
  const label = `${site.gateway}/${site.id}`;
  const limits = [
    ifKnown(site.import_kw, (limit) => `${kw(limit)} in`),
    ifKnown(site.export_kw, (limit) => `${kw(limit)} out`),
    ifKnown(site.fuse_a, (amps) => `${amps} A`),
  ];
  const line = row([
    link(address("#devices", { site: label }), label),
    element("span", TONES[site.state] ?? "", words(site.state)),
    site.tariff ?? "none",
    `${whole(site.devices)} at ${kw(site.devices_kw)}`,
    ifKnown(site.meter_kw, kw) ?? "",
    limits.filter(Boolean).join(", "),
    ifKnown(site.peak_kw, kw) ?? "",
  ]);
  const heads = byId("sites").parentNode.rows[0].cells;
  for (const cell of [...line.cells].slice(2)) if (cell.textContent) cell.dataset.name = heads[cell.cellIndex].textContent;
  return line;
}

export const sites = {
  list: true,
  source: (query) => address("api/sites", query),
  show(status, found, query) {
    showSearch(query);
    fill("tariffs", ...status.tariffs.map((tariff) => tariffRow(tariff, status)));
    if (!found) return;
    showPages("site-", "site", found, found.sites.length, query);
    fill("sites", ...found.sites.map(siteRow));
  },
};
