import type { ServiceEntry } from "../kube/service-entry.ts";
import type { Scope } from "../protocol/gateway/grant.ts";
import { codeOf, messageOf } from "../util/errors.ts";
import { pause } from "../util/async.ts";
import type { TunnelSession } from "./session.ts";

const RETRY_MS = 2000;

/** The cluster's Services as the agent lists them, from whichever session is the latest. Between two, the list stands. */
export class AgentServiceList {
  /** Why the list may be stale or incomplete. */
  problem: string | undefined;
  readonly #namespaces: Scope;
  #session: TunnelSession | undefined;
  #onChange: (entries: ServiceEntry[]) => void = () => {};
  #onFailure: (error: unknown) => void = () => {};

  constructor(namespaces: Scope) {
    this.#namespaces = namespaces;
  }

  /** Call it before the first session. Settles with the first list. */
  watch(onChange: (entries: ServiceEntry[]) => void, signal: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      signal.addEventListener("abort", () => reject(signal.reason));
      this.#onFailure = reject;
      this.#onChange = (entries) => {
        if (!signal.aborted) onChange(entries);
        resolve();
      };
    });
  }

  async follow(session: TunnelSession): Promise<void> {
    this.#session = session;
    while (this.#session === session) {
      try {
        const { entries, problem } = await this.#readList(session);
        if (this.#session !== session) return;
        this.problem = problem;
        this.#onChange(entries);
      } catch (error) {
        this.#onFailure(error);
        if (codeOf(error) === "peer-gone") return;
        this.problem = messageOf(error);
        await pause(RETRY_MS);
      }
    }
  }

  async #readList({ agent }: TunnelSession): Promise<{ entries: ServiceEntry[]; problem: string | undefined }> {
    for (let entries: ServiceEntry[] = []; ; ) {
      const page = await agent.call("services", { namespaces: this.#namespaces });
      entries = entries.concat(page.entries);
      if (!page.more) return { entries, problem: page.problem };
    }
  }
}
