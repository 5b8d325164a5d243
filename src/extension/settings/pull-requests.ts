import * as v from "valibot";
import { escapeRegExp } from "../../shared/util/text.ts";
import { fill, matchLink } from "./placeholders.ts";
import { type Settings, Setup } from "./schema.ts";
import { isOnSite, siteOf, splitAddress } from "./site.ts";

/** Whether the address is one of the team's pull request pages, or lies below one. */
export function isPullRequestPage({ pullRequests }: Settings, address: string): boolean {
  return (pullRequests?.pages ?? []).some((page) => {
    const path = splitAddress(page).path.replace(/\/$/, "").split("*").map(escapeRegExp).join("[^/]+");
    return isOnSite(address, siteOf(page)) && new RegExp(`^${path}(?:/|$)`).test(new URL(address).pathname);
  });
}

/** The set-up that the team's settings give for a link, if they allow it. */
export function setupForLink({ pullRequests }: Settings, address: string): Setup | undefined {
  for (const { link, ...build } of pullRequests?.builds ?? []) {
    const values = matchLink(link, address);
    if (!values) continue;
    const filled = v.safeParse(Setup, {
      ...build,
      name: fill(build.name, values).slice(0, 60),
      key: build.key && fill(build.key, values),
      redirects: build.redirects.map(({ from, to }) => ({ from, to: fill(to, values) })),
    });
    if (filled.success) return filled.output;
  }
  return undefined;
}
