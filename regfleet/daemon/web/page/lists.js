// What the lists of devices and of sites share: a search in the address, and pages.

import { address, byId, counted, fill, pointTo, whole } from "./dom.js";

const TYPING_MS = 200;

// `fields` has the id of the control for each part of the query. Gives what shows a query in them.
export function searchable(view, fields) {
  const controls = Object.entries(fields).map(([name, id]) => [name, byId(id)]);
  let [typing, shown] = [null, {}];
  function search() {
    typing = null;
    const given = Object.fromEntries(controls.map(([name, { value }]) => [name, value]));
    shown = { ...shown, ...given, offset: 0 };
    if (location.hash.startsWith(view)) location.replace(address(view, shown));
  }
  for (const [, control] of controls) {
    control.addEventListener(control.options ? "change" : "input", () => {
      clearTimeout(typing);
      typing = setTimeout(search, TYPING_MS);
    });
  }
  return (query) => {
    shown = query;
    for (const [name, control] of controls) {
      if (typing === null && control.value !== (query[name] ?? "")) control.value = query[name] ?? "";
    }
  };
}

export function showPages(prefix, noun, { total, matching, offset, limit }, count, query) {
  const among = matching === total ? counted(total, noun) : `${whole(matching)} found among ${whole(total)}`;
  const none = total ? `None of ${counted(total, noun)} matches` : `No ${noun} is connected`;
  const from = (first) => address(`#${noun}s`, { ...query, offset: first });
  fill(`${prefix}matching`, matching ? `${whole(offset + 1)}–${whole(offset + count)} of ${among}` : none);
  pointTo(`${prefix}previous`, offset > 0 && from(Math.max(offset - limit, 0)));
  pointTo(`${prefix}next`, offset + limit < matching && from(offset + limit));
}
