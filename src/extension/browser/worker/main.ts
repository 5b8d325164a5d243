import { hintOf, messageOf, UserError } from "../../../shared/util/errors.ts";
import { queue } from "../../../shared/util/serial.ts";
import type { Offer, Overview, PopupCall, WorkerReply } from "../messages.ts";
import { dropCached, type EnforceResult, enforce, notifyButtons, reloadFrontTab, removeRules } from "./enforce.ts";
import { isFromPullRequest, offersFor, parsePageCall, pressed } from "./page-calls.ts";
import { activeSetup, changed, entriesOf, loadState, type State, saveState, settingsOf } from "./state.ts";

const jobs = queue();

/** Each job reads the state and may write it, so they take turns. */
function inTurn<T>(job: (state: State) => Promise<T>): Promise<T> {
  return jobs(() =>
    loadState().then(job, async (error) => {
      await removeRules(messageOf(error));
      throw error;
    }),
  );
}

async function move(from: State, to: State): Promise<EnforceResult> {
  await saveState(to);
  const outcome = await enforce(to);
  const [before, after] = [activeSetup(from), activeSetup(to)];
  if (JSON.stringify(before) !== JSON.stringify(after)) {
    if (before?.key) await dropCached(before);
    await reloadFrontTab([before, after].filter((setup) => setup !== undefined));
  }
  await notifyButtons(settingsOf(from));
  return outcome;
}

async function answerPopup(state: State, call: PopupCall): Promise<Overview> {
  const next = changed(state, call);
  const outcome = await move(state, next);
  const { team: name, setups, pullRequests } = settingsOf(next);
  const isImported = next.imported !== undefined;
  const team = isImported || setups.length > 0 || pullRequests ? { name, isImported } : undefined;
  return { on: next.on, entries: entriesOf(next), team, ...outcome };
}

async function answerPage(state: State, message: unknown, sender: chrome.runtime.MessageSender): Promise<Offer[]> {
  const call = parsePageCall(message);
  if (!isFromPullRequest(state, sender)) return [];
  if (call.call === "offers") return offersFor(state, call.addresses);
  const next = pressed(state, call.address, call.on);
  const { problem } = await move(state, next);
  if (!problem) return offersFor(next, [call.address]);
  await move(next, state);
  throw new UserError(problem);
}

function failureOf(error: unknown): WorkerReply<never> {
  return { error: [messageOf(error), hintOf(error)].filter(Boolean).join(" ") };
}

chrome.runtime.onMessage.addListener((message, sender, reply: (answer: WorkerReply<unknown>) => void) => {
  const isPopup = sender.origin === location.origin;
  inTurn<unknown>((state) => (isPopup ? answerPopup(state, message) : answerPage(state, message, sender)))
    .then((result) => ({ result }), failureOf)
    .then(reply);
  return true;
});

// The browser's question may close the popup, so the grant itself finishes the switch.
chrome.permissions.onAdded.addListener(() =>
  inTurn(async (state) => {
    const [setup, { problem }] = [activeSetup(state), await enforce(state)];
    if (setup && !problem) await reloadFrontTab([setup]);
  }),
);
chrome.permissions.onRemoved.addListener(() => inTurn(enforce));

// Rules outlive the browser, but the badge does not. Enabling the extension starts the worker with no event.
chrome.runtime.onStartup.addListener(() => inTurn(enforce));
void inTurn(enforce);
