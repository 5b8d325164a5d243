import { type Difference, type Place, placeText } from "./place.ts";

export interface Example extends Pick<Difference, "recorded" | "replayed"> {
  id: string;
  /** Its method and path. */
  request: string;
  at: string;
}

/** Differences of one kind in one place, whichever request or array item they are in. */
export interface Group {
  at: string;
  part: Place["part"];
  change: Difference["change"];
  /** The ids of the requests that show it. */
  requests: string[];
  examples: Example[];
}

const MAX_GROUPS = 1000;
const EXAMPLES = 3;

export class Groups {
  /** Differences that would each have begun a group beyond the limit. */
  unlisted = 0;
  readonly #groups = new Map<string, Group>();

  add(id: string, request: string, { place, change, recorded, replayed }: Difference): void {
    const at = placeText(place, { anyIndex: true });
    const key = place.part === "status" ? `${recorded} ${replayed}` : `${change} ${at}`;
    const group = this.#groups.get(key) ?? { at, part: place.part, change, requests: [], examples: [] };
    if (!this.#groups.has(key) && this.#groups.size >= MAX_GROUPS) this.unlisted++;
    else this.#groups.set(key, group);
    if (group.requests.at(-1) === id) return;
    group.requests.push(id);
    if (group.examples.length < EXAMPLES)
      group.examples.push({ id, request, at: placeText(place), recorded, replayed });
  }

  /** Statuses first, then the rarest: what differs everywhere is usually volatile, and must not bury the rest. */
  list(): Group[] {
    const rank = ({ part }: Group): number => (part === "status" ? 0 : 1);
    return [...this.#groups.values()].sort((a, b) => rank(a) - rank(b) || a.requests.length - b.requests.length);
  }
}
