// The extension's service worker. It owns the stored state, handles the calls of the popup and the buttons, and applies
// each change to the browser.

import { hintOf, messageOf, UserError } from "../../../shared/util/errors.ts";
import { queue } from "../../../shared/util/serial.ts";
import type { BuildOffer, PopupCall, PopupOverview, WorkerReply } from "../messages.ts";
import { clearSiteCache, type EnforceResult, enforce, notifyButtons, reloadActiveTab, removeRules } from "./enforce.ts";
import { isFromPullRequest, offersFor, parsePageCall, stateAfterPress } from "./page-calls.ts";
import { activeSetup, entriesOf, loadState, saveState, settingsOf, stateAfterCall, type WorkerState } from "./state.ts";

const jobs = queue();

/** Runs a job with the current state. Jobs are queued, because each one reads the state and may write it back. */
function withState<T>(job: (state: WorkerState) => Promise<T>): Promise<T> {
  return jobs(() =>
    loadState().then(job, async (error) => {
      await removeRules(messageOf(error));
      throw error;
    }),
  );
}

/**
 * Saves a new state and applies it. If the active set-up has changed, this also refreshes what the old one left on
 * screen.
 */
async function transition(from: WorkerState, to: WorkerState): Promise<EnforceResult> {
  await saveState(to);
  const outcome = await enforce(to);
  const [before, after] = [activeSetup(from), activeSetup(to)];
  if (JSON.stringify(before) !== JSON.stringify(after)) {
    if (before?.key) await clearSiteCache(before);
    await reloadActiveTab([before, after].filter((setup) => setup !== undefined));
  }
  await notifyButtons(settingsOf(from));
  return outcome;
}

async function handlePopupCall(state: WorkerState, call: PopupCall): Promise<PopupOverview> {
  const next = stateAfterCall(state, call);
  const outcome = await transition(state, next);
  const { team: name, setups, pullRequests } = settingsOf(next);
  const isImported = next.imported !== undefined;
  const team = isImported || setups.length > 0 || pullRequests ? { name, isImported } : undefined;
  return { on: next.on, entries: entriesOf(next), team, ...outcome };
}

async function handlePageCall(
  state: WorkerState,
  message: unknown,
  sender: chrome.runtime.MessageSender,
): Promise<BuildOffer[]> {
  const call = parsePageCall(message);
  if (!isFromPullRequest(state, sender)) return [];
  if (call.call === "offers") return offersFor(state, call.addresses);
  const next = stateAfterPress(state, call.address, call.on);
  const { problem } = await transition(state, next);
  if (!problem) return offersFor(next, [call.address]);
  // The build could not be applied, so go back to the previous state.
  await transition(next, state);
  throw new UserError(problem);
}

function failureOf(error: unknown): WorkerReply<never> {
  return { error: [messageOf(error), hintOf(error)].filter(Boolean).join(" ") };
}

chrome.runtime.onMessage.addListener((message, sender, reply: (response: WorkerReply<unknown>) => void) => {
  const isPopup = sender.origin === location.origin;
  withState<unknown>((state) => (isPopup ? handlePopupCall(state, message) : handlePageCall(state, message, sender)))
    .then((result) => ({ result }), failureOf)
    .then(reply);
  // Returning true tells the browser that the reply will be sent asynchronously.
  return true;
});

// The permission prompt may close the popup, so the worker finishes switching the set-up on when the permission
// arrives.
chrome.permissions.onAdded.addListener(() =>
  withState(async (state) => {
    const [setup, { problem }] = [activeSetup(state), await enforce(state)];
    if (setup && !problem) await reloadActiveTab([setup]);
  }),
);
chrome.permissions.onRemoved.addListener(() => withState(enforce));

// The rules survive a restart of the browser, but the badge does not. The last call covers enabling the extension,
// which starts the worker without any event.
chrome.runtime.onStartup.addListener(() => withState(enforce));
void withState(enforce);
