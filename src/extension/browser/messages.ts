// This folder is the code that runs in the browser: the service worker (worker/), the popup (popup/), and the content
// script that adds buttons to pull requests (button/). Only the worker holds state, and this file defines the calls
// that the other two make to it.

import type { Setup } from "../settings/schema.ts";

/**
 * Identifies a set-up. One that came from a link is stored as the link's address and derived again each time, so it
 * stops working when the team's settings no longer allow that link.
 */
export type SetupRef = { from: "team" | "own"; name: string } | { from: "link"; address: string };

export interface SetupEntry {
  choice: SetupRef;
  setup: Setup;
  isChosen: boolean;
}

/** Everything that the popup shows. The worker returns it from each of the popup's calls. */
export interface PopupOverview {
  on: boolean;
  entries: SetupEntry[];
  team?: { name: string | undefined; isImported: boolean } | undefined;
  /** Why the chosen set-up is not applied, although it is switched on. */
  problem?: string | undefined;
  /** The match patterns of the hosts that the extension needs, but has no permission for yet. */
  missingAccess: { setup: string[]; buttons: string[] };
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

/** A link on the page that should get a button. `on` says whether its build is the active set-up. */
export interface BuildOffer {
  address: string;
  name: string;
  on: boolean;
}

export type WorkerReply<T> = { result: T } | { error: string };

/** Sends a call to the service worker. Rejects with the worker's message if the call fails. */
export function callWorker(call: PopupCall): Promise<PopupOverview>;
export function callWorker(call: PageCall): Promise<BuildOffer[]>;
export async function callWorker(call: PopupCall | PageCall): Promise<unknown> {
  const reply: WorkerReply<unknown> = await chrome.runtime.sendMessage(call);
  if ("error" in reply) throw new Error(reply.error);
  return reply.result;
}
