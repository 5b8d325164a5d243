import { describe } from "vitest";
import { controllersContract } from "./controllers.ts";
import type { Subject } from "./fixtures.ts";
import { objectsContract } from "./objects.ts";
import { watchesContract } from "./watches.ts";

/** What the agent relies on in a `Cluster`. The demo's cluster and a real API server must both pass it. */
export function clusterContract(subject: () => Subject) {
  describe("objects", () => objectsContract(subject));
  describe("watches", () => watchesContract(subject));
  describe("controllers", () => controllersContract(subject));
}
