import { type DiffLocation, formatDiffLocation, type ResponseDifference } from "./place.ts";

export interface DifferenceExample extends Pick<ResponseDifference, "recorded" | "replayed"> {
  id: string;
  /** Its method and path. */
  request: string;
  at: string;
}

/** Differences of one kind in one place, whichever request or array item they are in. */
export interface DifferenceGroup {
  at: string;
  part: DiffLocation["part"];
  change: ResponseDifference["change"];
  /** The ids of the requests that show it. */
  requests: string[];
  examples: DifferenceExample[];
}

const MAX_GROUPS = 1000;
const MAX_EXAMPLES = 3;

export class DifferenceGroups {
  /** Differences that would each have begun a group beyond the limit. */
  unlisted = 0;
  readonly #groups = new Map<string, DifferenceGroup>();

  add(id: string, request: string, { location: place, change, recorded, replayed }: ResponseDifference): void {
    const at = formatDiffLocation(place, { anyIndex: true });
    const key = place.part === "status" ? `${recorded} ${replayed}` : `${change} ${at}`;
    const group = this.#groups.get(key) ?? { at, part: place.part, change, requests: [], examples: [] };
    if (!this.#groups.has(key) && this.#groups.size >= MAX_GROUPS) this.unlisted++;
    else this.#groups.set(key, group);
    if (group.requests.at(-1) === id) return;
    group.requests.push(id);
    if (group.examples.length < MAX_EXAMPLES)
      group.examples.push({ id, request, at: formatDiffLocation(place), recorded, replayed });
  }

  /** Statuses first, then the rarest: what differs everywhere is usually volatile, and must not bury the rest. */
  list(): DifferenceGroup[] {
    const rank = ({ part }: DifferenceGroup): number => (part === "status" ? 0 : 1);
    return [...this.#groups.values()].sort((a, b) => rank(a) - rank(b) || a.requests.length - b.requests.length);
  }
}
