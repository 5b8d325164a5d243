import * as v from "valibot";
import { UserError } from "../../../shared/util/errors.ts";
import { setupForLink } from "../../settings/pull-requests.ts";
import { Settings, Setup } from "../../settings/schema.ts";
import type { SetupEntry, SetupRef } from "../messages.ts";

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

export type State = v.InferOutput<typeof Stored> & { baked: Settings };

export async function loadState(): Promise<State> {
  const baked = v.safeParse(Settings, await (await fetch("settings.json")).json().catch(() => undefined));
  if (!baked.success) throw new UserError("Its settings.json is damaged. Run `devtunnel extension` again.");
  const { state = { version: 1, on: false, own: [] } } = await chrome.storage.local.get("state");
  const stored = v.safeParse(Stored, state);
  if (!stored.success) throw new UserError("Another version saved these set-ups. Upgrade or reinstall the extension.");
  return { ...stored.output, baked: baked.output };
}

export function saveState({ baked: _, ...state }: State): Promise<void> {
  return chrome.storage.local.set({ state });
}

export function settingsOf({ imported, baked }: State): Settings {
  return imported ?? baked;
}

export function setupOf(state: State, choice: SetupRef | undefined): Setup | undefined {
  if (!choice) return undefined;
  if (choice.from === "link") return setupForLink(settingsOf(state), choice.address);
  return (choice.from === "own" ? state.own : settingsOf(state).setups).find(({ name }) => name === choice.name);
}

export function activeSetup(state: State): Setup | undefined {
  return state.on ? setupOf(state, state.chosen) : undefined;
}

export function entriesOf(state: State): SetupEntry[] {
  const chosen = setupOf(state, state.chosen);
  const listed = (from: "team" | "own", setups: Setup[]): SetupEntry[] =>
    setups.map((setup) => ({ choice: { from, name: setup.name }, setup, isChosen: setup === chosen }));
  const linked =
    chosen && state.chosen?.from === "link" ? [{ choice: state.chosen, setup: chosen, isChosen: true }] : [];
  return [...linked, ...listed("team", settingsOf(state).setups), ...listed("own", state.own)];
}
