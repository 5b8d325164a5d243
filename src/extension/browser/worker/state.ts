// The worker's state, how it is stored, and how each of the popup's calls changes it.

import * as v from "valibot";
import { UserError } from "../../../shared/util/errors.ts";
import { explainIssue } from "../../../shared/util/yaml/schema-issues.ts";
import { parseSettings } from "../../settings/file.ts";
import { setupForLink } from "../../settings/pull-requests.ts";
import { MAX_SETUPS, Settings, Setup } from "../../settings/schema.ts";
import type { PopupCall, SetupEntry, SetupRef } from "../messages.ts";

/**
 * What is kept in `chrome.storage.local`. `own` has the user's set-ups, and `imported` the team settings from a file.
 */
const Stored = v.object({
  version: v.literal(1),
  on: v.boolean(),
  chosen: v.optional(
    v.variant("from", [
      v.object({ from: v.picklist(["team", "own"]), name: v.string() }),
      v.object({ from: v.literal("link"), address: v.string() }),
    ]),
  ),
  own: v.array(Setup),
  imported: v.optional(Settings),
});

/** `baked` has the team settings that `devtunnel extension` wrote into the extension's folder. */
export type WorkerState = v.InferOutput<typeof Stored> & { baked: Settings };

export async function loadState(): Promise<WorkerState> {
  // A file that is not JSON fails the schema, and is reported on the next line.
  const baked = v.safeParse(Settings, await (await fetch("settings.json")).json().catch(() => undefined));
  if (!baked.success) throw new UserError("Its settings.json is damaged. Run `devtunnel extension` again.");
  const { state = { version: 1, on: false, own: [] } } = await chrome.storage.local.get("state");
  const stored = v.safeParse(Stored, state);
  if (!stored.success) throw new UserError("Another version saved these set-ups. Upgrade or reinstall the extension.");
  return { ...stored.output, baked: baked.output };
}

export function saveState({ baked: _, ...state }: WorkerState): Promise<void> {
  return chrome.storage.local.set({ state });
}

export function settingsOf({ imported, baked }: WorkerState): Settings {
  return imported ?? baked;
}

function setupOf(state: WorkerState, choice: SetupRef | undefined): Setup | undefined {
  if (!choice) return undefined;
  if (choice.from === "link") return setupForLink(settingsOf(state), choice.address);
  return (choice.from === "own" ? state.own : settingsOf(state).setups).find(({ name }) => name === choice.name);
}

export function activeSetup(state: WorkerState): Setup | undefined {
  return state.on ? setupOf(state, state.chosen) : undefined;
}

export function entriesOf(state: WorkerState): SetupEntry[] {
  const chosen = setupOf(state, state.chosen);
  const listed = (from: "team" | "own", setups: Setup[]): SetupEntry[] =>
    setups.map((setup) => ({ choice: { from, name: setup.name }, setup, isChosen: setup === chosen }));
  const linked =
    chosen && state.chosen?.from === "link" ? [{ choice: state.chosen, setup: chosen, isChosen: true }] : [];
  return [...linked, ...listed("team", settingsOf(state).setups), ...listed("own", state.own)];
}

/**
 * Returns the state after a call from the popup. If the chosen set-up no longer exists, the extension is switched off.
 */
export function stateAfterCall(state: WorkerState, call: PopupCall): WorkerState {
  const next = applyCall(state, call);
  return setupOf(next, next.chosen) ? next : { ...next, on: false, chosen: undefined };
}

function applyCall(state: WorkerState, call: PopupCall): WorkerState {
  switch (call.call) {
    case "overview":
      return state;
    case "choose":
      return { ...state, chosen: call.choice, on: true };
    case "switch":
      return {
        ...state,
        chosen: setupOf(state, state.chosen) ? state.chosen : entriesOf(state)[0]?.choice,
        on: call.on,
      };
    case "save":
      return withOwn(state, parseSetup(call.setup), call.replaces);
    case "delete":
      return { ...state, own: state.own.filter(({ name }) => name !== call.name) };
    case "import":
      return withImported(state, parseSettings(call.text, call.fileName));
    case "forget":
      return withImported(state, undefined);
  }
}

/**
 * Replaces the imported settings, and switches off unless the user's own set-up is chosen. In the new settings the
 * chosen name may mean a different set-up, which the user never chose.
 */
function withImported(state: WorkerState, imported: WorkerState["imported"]): WorkerState {
  return { ...state, imported, on: state.on && state.chosen?.from === "own" };
}

function withOwn(state: WorkerState, setup: Setup, replaces: string | undefined): WorkerState {
  const others = state.own.filter(({ name }) => name !== replaces);
  if (others.some(({ name }) => name === setup.name)) throw new UserError(`You have a set-up named "${setup.name}".`);
  if (others.length >= MAX_SETUPS) throw new UserError(`You can have at most ${MAX_SETUPS} set-ups.`);
  const own = [...others, setup].sort((a, b) => a.name.localeCompare(b.name));
  return { ...state, own, chosen: { from: "own", name: setup.name }, on: true };
}

/** Validates the editor form. The error messages are reworded to name the fields as the form does. */
function parseSetup(input: unknown): Setup {
  const result = v.safeParse(Setup, input);
  if (result.success) return result.output;
  const message = explainIssue(result.issues[0], Setup)
    .message.replace(/^the file/, "a set-up")
    .replace(/^(site|redirect)s\[(\d+)\]/, (_, field, index) => `${field} ${Number(index) + 1}`)
    .replace(/^(redirect \d+)\.(\w+)/, '$1: "$2"');
  throw new UserError(`${message.charAt(0).toUpperCase()}${message.slice(1)}.`);
}
