import type { Setup } from "../../settings/schema.ts";
import type { Overview, SetupEntry, SetupRef } from "../messages.ts";
import { element } from "./elements.ts";

interface EntryActions {
  choose(choice: SetupRef): void;
  edit(setup: Setup): void;
}

/** The set-ups under their headings. The chosen one shows all that it does. */
export function entryElements({ entries, team }: Overview, actions: EntryActions): HTMLElement[] {
  const headings = { link: "From a pull request", team: team?.name ?? "Your team", own: "Yours" };
  return entries.flatMap((entry, index) => {
    const { from } = entry.choice;
    const row = rowOf(entry, actions);
    return entries[index - 1]?.choice.from === from ? [row] : [element("h2", {}, headings[from]), row];
  });
}

function rowOf({ choice, setup, isChosen }: SetupEntry, { choose, edit }: EntryActions): HTMLElement {
  const radio = element("input", { type: "radio", name: "setup", checked: isChosen, onclick: () => choose(choice) });
  const row = element("div", { className: "entry" }, element("label", {}, radio, setup.name));
  if (choice.from === "own") {
    const properties = { className: "quiet", ariaLabel: `Edit ${setup.name}`, onclick: () => edit(setup) };
    row.append(element("button", properties, "Edit"));
  }
  if (isChosen) row.append(detailsOf(setup));
  return row;
}

function detailsOf({ sites, key, redirects, removeCsp }: Setup): HTMLElement {
  const list = element("dl", {});
  const add = (term: string, value: Node | string): void =>
    list.append(element("dt", {}, term), element("dd", {}, value));
  for (const site of sites) {
    add("Site", site.includes("*") ? short(site) : element("a", { href: site, target: "_blank" }, short(site)));
  }
  if (key) add("Key", key);
  for (const { from, to } of redirects) {
    add("From", short(from));
    add("To", short(to));
  }
  if (removeCsp) add("CSP", "removed");
  return list;
}

function short(address: string): string {
  return address.replace(/^https:\/\//, "");
}
