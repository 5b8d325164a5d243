// Handles the calls from buttons. A content script runs in the web page's process, so its calls are validated and not
// trusted.

import * as v from "valibot";
import { UserError } from "../../../shared/util/errors.ts";
import { isPullRequestPage, setupForLink } from "../../settings/pull-requests.ts";
import { type BuildOffer, MAX_LINKS_PER_CALL, type PageCall } from "../messages.ts";
import { activeSetup, settingsOf, type WorkerState } from "./state.ts";

const Call = v.variant("call", [
  v.object({ call: v.literal("offers"), addresses: v.pipe(v.array(v.string()), v.maxLength(MAX_LINKS_PER_CALL)) }),
  v.object({ call: v.literal("press"), address: v.string(), on: v.boolean() }),
]);

export function parsePageCall(message: unknown): PageCall {
  const result = v.safeParse(Call, message);
  if (!result.success) throw new UserError("A page cannot ask for that.");
  return result.output;
}

/**
 * Whether a call comes from the top frame of one of the team's pull request pages. This uses the tab's URL, which
 * follows in-page navigation; `sender.url` stays at the URL that the document was loaded with.
 */
export function isFromPullRequest(state: WorkerState, { frameId, origin, tab }: chrome.runtime.MessageSender): boolean {
  const address = tab?.url ?? "";
  return frameId === 0 && isPullRequestPage(settingsOf(state), address) && new URL(address).origin === origin;
}

export function offersFor(state: WorkerState, addresses: string[]): BuildOffer[] {
  const active = state.chosen?.from === "link" ? JSON.stringify(activeSetup(state)) : undefined;
  return addresses.flatMap((address) => {
    const setup = setupForLink(settingsOf(state), address);
    return setup ? [{ address, name: setup.name, on: JSON.stringify(setup) === active }] : [];
  });
}

/** Returns the state after a click on a button. A button can switch off only its own build. */
export function stateAfterPress(state: WorkerState, address: string, on: boolean): WorkerState {
  const [offer] = offersFor(state, [address]);
  if (!offer) throw new UserError("Your team's settings do not allow this link.");
  if (on) return { ...state, chosen: { from: "link", address }, on };
  return offer.on ? { ...state, on } : state;
}
