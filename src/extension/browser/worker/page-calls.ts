import * as v from "valibot";
import { UserError } from "../../../shared/util/errors.ts";
import { isPullRequestPage, setupForLink } from "../../settings/pull-requests.ts";
import { MAX_LINKS_PER_CALL, type Offer, type PageCall } from "../messages.ts";
import { activeSetup, type State, settingsOf } from "./state.ts";

// A button runs in a page's process, so nothing that it says is taken on trust.

const Call = v.variant("call", [
  v.object({ call: v.literal("offers"), addresses: v.pipe(v.array(v.string()), v.maxLength(MAX_LINKS_PER_CALL)) }),
  v.object({ call: v.literal("press"), address: v.string(), on: v.boolean() }),
]);

export function parsePageCall(message: unknown): PageCall {
  const result = v.safeParse(Call, message);
  if (!result.success) throw new UserError("A page cannot ask for that.");
  return result.output;
}

/** The sender's own `url` is the one that it was loaded with; the tab's follows the page's history. */
export function isFromPullRequest(state: State, { frameId, origin, tab }: chrome.runtime.MessageSender): boolean {
  const address = tab?.url ?? "";
  return frameId === 0 && isPullRequestPage(settingsOf(state), address) && new URL(address).origin === origin;
}

export function offersFor(state: State, addresses: string[]): Offer[] {
  const active = state.chosen?.from === "link" ? JSON.stringify(activeSetup(state)) : undefined;
  return addresses.flatMap((address) => {
    const setup = setupForLink(settingsOf(state), address);
    return setup ? [{ address, name: setup.name, on: JSON.stringify(setup) === active }] : [];
  });
}

/** A button can switch off only its own build. */
export function pressed(state: State, address: string, on: boolean): State {
  const [offer] = offersFor(state, [address]);
  if (!offer) throw new UserError("Your team's settings do not allow this link.");
  if (on) return { ...state, chosen: { from: "link", address }, on };
  return offer.on ? { ...state, on } : state;
}
