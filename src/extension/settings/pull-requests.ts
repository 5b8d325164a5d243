import * as v from "valibot";
import { escapeRegExp } from "../../shared/util/text.ts";
import { fillPlaceholders, matchLink } from "./placeholders.ts";
import { type Settings, Setup } from "./schema.ts";
import { isOnSite, siteOf, splitAddress } from "./site.ts";

/** Whether the address is one of the team's pull request pages, or a page below one. */
export function isPullRequestPage({ pullRequests }: Settings, address: string): boolean {
  return (pullRequests?.pages ?? []).some((page) => {
    const path = splitAddress(page).path.replace(/\/$/, "").split("*").map(escapeRegExp).join("[^/]+");
    return isOnSite(address, siteOf(page)) && new RegExp(`^${path}(?:/|$)`).test(new URL(address).pathname);
  });
}

/**
 * Returns the set-up for a link, from the first of the team's builds whose pattern matches it and gives a valid set-up.
 */
export function setupForLink({ pullRequests }: Settings, address: string): Setup | undefined {
  for (const { link, ...build } of pullRequests?.builds ?? []) {
    const values = matchLink(link, address);
    if (!values) continue;
    const filled = v.safeParse(Setup, {
      ...build,
      name: fillPlaceholders(build.name, values).slice(0, 60),
      key: build.key && fillPlaceholders(build.key, values),
      redirects: build.redirects.map(({ from, to }) => ({ from, to: fillPlaceholders(to, values) })),
    });
    if (filled.success) return filled.output;
  }
  return undefined;
}
