import type { Setup } from "../settings/schema.ts";

// What the popup and the buttons ask of the service worker, which alone holds the state.

/** A link is kept as its address, so it counts only for as long as the team's settings allow it. */
export type SetupRef = { from: "team" | "own"; name: string } | { from: "link"; address: string };

export interface SetupEntry {
  choice: SetupRef;
  setup: Setup;
  isChosen: boolean;
}

export interface Overview {
  on: boolean;
  entries: SetupEntry[];
  team?: { name: string | undefined; isImported: boolean } | undefined;
  /** Why the chosen set-up is not in force, although it is switched on. */
  problem?: string | undefined;
  /** The hosts that the browser has yet to grant, as match patterns. */
  lacking: { setup: string[]; buttons: string[] };
}

export type PopupCall =
  | { call: "overview" }
  | { call: "choose"; choice: SetupRef }
  | { call: "switch"; on: boolean }
  | { call: "save"; setup: unknown; replaces?: string | undefined }
  | { call: "delete"; name: string }
  | { call: "import"; text: string; fileName: string }
  | { call: "forget" };

export const MAX_LINKS_PER_CALL = 200;

export type PageCall = { call: "offers"; addresses: string[] } | { call: "press"; address: string; on: boolean };

/** A link that a button may switch to. */
export interface Offer {
  address: string;
  name: string;
  on: boolean;
}

export type WorkerReply<T> = { result: T } | { error: string };

export function ask(call: PopupCall): Promise<Overview>;
export function ask(call: PageCall): Promise<Offer[]>;
export async function ask(call: PopupCall | PageCall): Promise<unknown> {
  const answer: WorkerReply<unknown> = await chrome.runtime.sendMessage(call);
  if ("error" in answer) throw new Error(answer.error);
  return answer.result;
}
