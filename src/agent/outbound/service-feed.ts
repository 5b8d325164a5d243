import { EventEmitter, once } from "node:events";
import { watchServices } from "../../shared/kube/service-directory.ts";
import type { ServiceEntry } from "../../shared/kube/service-entries.ts";
import { type Scope, scopeIncludes } from "../../shared/protocol/gateway/grant.ts";
import { MAX_CONTROL_MESSAGE_BYTES, type ServicePage } from "../../shared/protocol/tunnel/messages.ts";
import { UserError } from "../../shared/util/errors.ts";
import type { AgentContext } from "../context.ts";

type ReadPage = (params: { namespaces: Scope }, context: { signal: AbortSignal }) => Promise<ServicePage>;

const PAGE_BYTES = MAX_CONTROL_MESSAGE_BYTES / 4;
/** A page may overshoot PAGE_BYTES by one Service. This limit keeps even such a page within one control message. */
const MAX_PODS_PER_SERVICE = 5000;
const PROBLEM_POLL_MS = 2000;

/**
 * Sends the list of Services to laptops that have no access to the API server. The watch starts when the first one
 * asks.
 */
export class ServiceFeed {
  readonly #context: AgentContext;
  readonly #signal: AbortSignal;
  readonly #changes = new EventEmitter().setMaxListeners(0);
  #started: Promise<void> | undefined;
  #entries: ServiceEntry[] = [];
  #problem: string | undefined;

  constructor(context: AgentContext, signal: AbortSignal) {
    this.#context = context;
    this.#signal = signal;
  }

  /** Returns the handler of one session's `services` calls. SERVICES_CALL in messages.ts describes the paging. */
  reader(): ReadPage {
    let pages: ServiceEntry[][] = [];
    let sent = "";
    let isBusy = false;
    const nextList = async (namespaces: Scope, signal: AbortSignal): Promise<ServiceEntry[]> => {
      for (await this.#start(); ; await once(this.#changes, "change", { signal })) {
        const entries = this.#entries.filter(({ namespace }) => scopeIncludes(namespaces, namespace));
        const text = JSON.stringify([entries, this.#problem]);
        if (text === sent) continue;
        sent = text;
        return entries;
      }
    };
    return async ({ namespaces }, { signal }) => {
      if (isBusy) throw new UserError("A session reads one page of Services at a time.");
      isBusy = true;
      try {
        if (pages.length === 0) pages = paginate(await nextList(namespaces, signal));
        return { entries: pages.shift() ?? [], more: pages.length > 0, problem: this.#problem };
      } finally {
        isBusy = false;
      }
    };
  }

  #start(): Promise<void> {
    this.#started ??= this.#watch().catch((error: unknown) => {
      this.#started = undefined;
      throw error;
    });
    return this.#started;
  }

  async #watch(): Promise<void> {
    const { cluster, namespaces, pod } = this.#context;
    const scope = { namespace: pod.namespace, namespaces: namespaces === "all" ? undefined : namespaces };
    const onChange = (entries: ServiceEntry[]): void => {
      this.#entries = entries.map((entry) => ({ ...entry, pods: entry.pods.slice(0, MAX_PODS_PER_SERVICE) }));
      this.#changes.emit("change");
    };
    const directory = await watchServices(cluster, scope, onChange, this.#signal);
    this.#problem = directory.problem();
    const timer = setInterval(() => {
      if (directory.problem() === this.#problem) return;
      this.#problem = directory.problem();
      this.#changes.emit("change");
    }, PROBLEM_POLL_MS).unref();
    this.#signal.addEventListener("abort", () => clearInterval(timer));
  }
}

function paginate(entries: ServiceEntry[]): ServiceEntry[][] {
  const pages: ServiceEntry[][] = [];
  let bytes = Infinity;
  for (const entry of entries) {
    if (bytes > PAGE_BYTES) {
      pages.push([]);
      bytes = 0;
    }
    pages.at(-1)?.push(entry);
    bytes += JSON.stringify(entry).length + 1;
  }
  return pages;
}
