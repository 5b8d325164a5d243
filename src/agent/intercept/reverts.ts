import type { Cluster } from "../../shared/kube/cluster.ts";
import type { Service } from "../../shared/kube/objects.ts";
import { isMesh } from "../../shared/protocol/tunnel/messages.ts";
import { UserError } from "../../shared/util/errors.ts";
import { isBehindIngress, type StrategyChoice } from "./preflight.ts";

const MAX_REVERTS = 2;
const REVERT_WINDOW_MS = 120_000;

/** Tells a teammate's deploy, which undoes a diversion once, from a controller that will always undo it. */
export class RevertCounter {
  readonly #times = new Map<string, number>();

  /** One revert may be seen in several rounds, so each is counted by the version of the Service that it made. */
  isOneTooMany(resourceVersion: string): boolean {
    const now = performance.now();
    for (const [version, time] of this.#times) if (now - time > REVERT_WINDOW_MS) this.#times.delete(version);
    this.#times.set(resourceVersion, now);
    return this.#times.size > MAX_REVERTS;
  }

  reset(): void {
    this.#times.clear();
  }
}

/** Once `writer` has undone a diversion too often: the way to go on by, or why there is none. */
export async function strategyAfterReverts(
  cluster: Cluster,
  service: Service,
  writer: string,
  { via, viaIsExplicit: viaIsChosen }: StrategyChoice,
  mayWriteSlices: boolean,
): Promise<"slices" | UserError> {
  const couldUseSlices = via === "selector" && mayWriteSlices;
  if (couldUseSlices && !viaIsChosen && !(await isBehindIngress(cluster, service))) return "slices";
  const { name } = service.metadata;
  const change = isMesh(via) ? "the mesh's matches for" : "the change to";
  return new UserError(`${writer} keeps undoing ${change} the Service ${name}, so it was restored.`, {
    hint: `Pause that for this Service and intercept again${couldUseSlices ? ", or add --via slices" : ""}.`,
  });
}
