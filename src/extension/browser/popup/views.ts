// Builds the popup's list of set-ups, and fills in and reads its editor form.

import type { Redirect } from "../../settings/redirect.ts";
import type { Setup } from "../../settings/schema.ts";
import type { PopupOverview, SetupEntry, SetupRef } from "../messages.ts";

export function byId<T extends HTMLElement = HTMLElement>(id: string): T {
  return document.getElementById(id) as T;
}

/** Creates an element. String children become text nodes, so they are never parsed as HTML. */
function element<K extends keyof HTMLElementTagNameMap>(
  tag: K,
  properties: Partial<HTMLElementTagNameMap[K]>,
  ...children: (Node | string)[]
): HTMLElementTagNameMap[K] {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

interface EntryActions {
  choose(choice: SetupRef): void;
  edit(setup: Setup): void;
}

/** Builds the list of set-ups, with a heading for each source. The chosen set-up is shown with its details. */
export function entryElements({ entries, team }: PopupOverview, actions: EntryActions): HTMLElement[] {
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

const field = (id: string): HTMLInputElement => byId(id);

/** The contents of the editor form, not yet validated, and the name of the set-up that is being edited, if any. */
export interface EditorDraft {
  setup?: Setup;
  replaces?: string | undefined;
}

export function fillEditor({ setup, replaces }: EditorDraft): void {
  field("name").value = setup?.name ?? "";
  field("sites").value = setup?.sites.join("\n") ?? "";
  field("key").value = setup?.key ?? "";
  field("remove-csp").checked = setup?.removeCsp ?? false;
  byId("delete").hidden = !replaces;
  byId("redirects").replaceChildren();
  for (const redirect of setup?.redirects ?? []) addRedirect(redirect);
  field("name").focus();
}

export function addRedirect({ from, to }: Redirect = { from: "", to: "" }): void {
  const title = `Redirect ${byId("redirects").childElementCount + 1}`;
  const first = element("input", {
    value: from,
    placeholder: "From https://cdn.example.com/app/(.*)",
    ariaLabel: `${title} from`,
  });
  const second = element("input", { value: to, placeholder: "To http://localhost:5173/$1", ariaLabel: `${title} to` });
  byId("redirects").append(element("div", {}, element("label", {}, title, first), second));
  first.focus();
}

/** Returns what the user typed, for the service worker to validate. A redirect that was left empty is dropped. */
export function readEditor(): Setup {
  const redirects = [...byId("redirects").children].map((row) => {
    const [from = "", to = ""] = [...row.querySelectorAll("input")].map(({ value }) => value.trim());
    return { from, to };
  });
  return {
    name: field("name").value,
    sites: field("sites").value.match(/[^\s,]+/g) ?? [],
    key: field("key").value.trim() || undefined,
    redirects: redirects.filter(({ from, to }) => from || to),
    removeCsp: field("remove-csp").checked,
  };
}
