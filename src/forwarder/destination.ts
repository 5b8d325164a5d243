import { setMaxListeners } from "node:events";
import type { KubeClient } from "../shared/kube/client/client.ts";
import { hasStatus } from "../shared/kube/cluster.ts";
import { hasPodEnded, isPodReady, type Pod } from "../shared/kube/objects.ts";
import type { ForwardReport } from "../shared/protocol/forwarder/api.ts";
import { type ForwardSpec, formatForwardTarget, type PortSpec } from "../shared/protocol/forwarder/forward-spec.ts";
import { pause } from "../shared/util/async.ts";
import { messageOf, UserError } from "../shared/util/errors.ts";
import { type PortPair, resolvePort, servicePort } from "./ports.ts";
import { type PodConnection, PodSessionPool } from "./session-pool.ts";
import { type WatchedTarget, watchTarget } from "./watch-target.ts";

/** How long to wait for a new pod to become ready. After that, a pod that is running but not ready is used. */
const READY_MS = 10_000;
/** How long a new connection is held while there is no pod, or the cluster cannot be reached. */
const HOLD_MS = 30_000;
const MAINTAIN_MS = 1000;
/** The pause after the cluster refuses our credentials. Each retry may run a credential plugin that opens a browser. */
const REFUSED_MS = 10_000;

/** Chooses the pod for a forward's new connections. It moves on when that pod goes, and reconnects after an outage. */
export class ForwardDestination {
  readonly #client: KubeClient;
  readonly #spec: ForwardSpec;
  readonly #log: (text: string) => void;
  readonly #closing = new AbortController();
  #changed = new AbortController();
  #target: WatchedTarget = { pods: () => [] };
  /** The current pod, or the last one if there is none now. `#pool` is set only while there is a current pod. */
  #pod: Pod | undefined;
  #pool: PodSessionPool | undefined;
  /**
   * Since when the only running pods have been unready ones. It begins at -Infinity, so that an unready pod is used at
   * once when the forward starts.
   */
  #unreadySince: number | undefined = -Infinity;
  #outage: string | undefined;

  constructor(client: KubeClient, spec: ForwardSpec, log: (text: string) => void) {
    this.#client = client;
    this.#spec = spec;
    this.#log = log;
    setMaxListeners(0, this.#closing.signal);
  }

  /** Resolves once there is a pod, and the cluster lets us forward to it. */
  async start(): Promise<void> {
    const { signal } = this.#closing;
    const { subject, ports, podTimeoutMs } = this.#spec;
    this.#target = await watchTarget(this.#client, this.#spec, () => this.#choose(), signal);
    const service = this.#target.service?.();
    if (service) for (const { remote } of ports) servicePort(service, remote);
    this.#choose();
    const podHasEnded = subject.kind === "pod" && this.#target.pods().every(hasPodEnded);
    if (!this.#pool && !podHasEnded) this.#log(`Waiting for a pod of ${this.#name}. ${this.#whyNoPod()}`);
    for (const deadline = performance.now() + (podHasEnded ? 0 : podTimeoutMs); !this.#pool; this.#choose()) {
      if (performance.now() >= deadline) {
        this.#choose(true);
        if (this.#pool) break;
        const hint = podHasEnded ? undefined : "Wait longer with --pod-running-timeout.";
        throw new UserError(`No pod of ${this.#name} is running. ${this.#whyNoPod()}`, { hint });
      }
      await this.#nextChange(deadline);
      signal.throwIfAborted();
    }
    const first = this.#pool;
    await first.maintain().catch((error: unknown) => {
      if (first === this.#pool) throw error;
    });
    void this.#maintain();
  }

  /** Resolves a port against the current pod, or the last one. Throws if that pod has no such port. */
  resolve(port: PortSpec): PortPair {
    if (!this.#pod) throw new UserError(`${this.#name} has no pod yet.`);
    return resolvePort(port, this.#pod, this.#target.service?.());
  }

  /**
   * Opens a connection to the pod, and retries during an outage. That is safe, as no byte of the client has been sent.
   */
  async open(port: PortSpec, isWanted: () => boolean): Promise<PodConnection> {
    const { signal } = this.#closing;
    const deadline = performance.now() + HOLD_MS;
    for (; performance.now() < deadline && isWanted() && !signal.aborted; await this.#nextChange(deadline)) {
      if (!this.#pool || this.#outage) continue;
      try {
        return await this.#pool.open(this.resolve(port).remote, signal);
      } catch (error) {
        if (!hasStatus(error, 0, 404, 500, 502, 503, 504)) throw error;
      }
    }
    throw new UserError(this.report().reason ?? "The cluster does not respond.");
  }

  report(): Pick<ForwardReport, "state" | "reason" | "pod"> {
    if (!this.#pool) return { state: "waiting", reason: `No pod is ready. ${this.#whyNoPod()}` };
    const pod = this.#pod?.metadata.name;
    return this.#outage ? { state: "offline", reason: this.#outage, pod } : { state: "active", pod };
  }

  close(): void {
    this.#closing.abort(new UserError("The forward was stopped."));
    this.#pool?.retire();
    this.#wake();
  }

  get #name(): string {
    return formatForwardTarget(this.#spec.subject);
  }

  #whyNoPod(): string {
    return whyNoPod(this.#target.pods());
  }

  #choose(acceptsUnready = false): void {
    if (this.#closing.signal.aborted) return;
    const pods = this.#target.pods();
    const now = performance.now();
    this.#unreadySince = pods.some(isRunning) ? (this.#unreadySince ?? now) : undefined;
    const last = this.#pod;
    const pod = choosePod(pods, last, acceptsUnready || now - (this.#unreadySince ?? now) > READY_MS);
    if (pod) this.#unreadySince = undefined;
    this.#pod = pod ?? last;
    if (pod?.metadata.uid === (this.#pool && last?.metadata.uid)) return;
    this.#pool?.retire();
    this.#pool = pod && new PodSessionPool(this.#client, pod);
    if (!pod) this.#log(`The pod ${last?.metadata.name} is going. New connections wait for another.`);
    else if (!isPodReady(pod)) this.#log(`Forwarding to the pod ${pod.metadata.name}, which is not ready.`);
    else if (last) this.#log(`Moved to the pod ${pod.metadata.name}.`);
    this.#wake();
  }

  async #maintain(): Promise<void> {
    const { signal } = this.#closing;
    while (!signal.aborted) {
      await this.#nextChange(Infinity);
      this.#choose();
      const pool = this.#pool;
      try {
        await pool?.maintain();
        if (pool) this.#setOutage(undefined);
      } catch (error) {
        if (signal.aborted || pool !== this.#pool) continue;
        this.#setOutage(messageOf(error));
        // The pod may have been deleted while our watch was disconnected.
        if (hasStatus(error, 404)) this.#client.resync();
        if (hasStatus(error, 401, 403)) await pause(REFUSED_MS, signal);
      }
    }
  }

  #setOutage(outage: string | undefined): void {
    const before = this.#outage;
    this.#outage = outage;
    if (outage && !before) this.#log(`${outage} New connections wait while devtunnel keeps trying.`);
    if (outage || !before) return;
    this.#log("The cluster responds again.");
    this.#client.resync();
    this.#wake();
  }

  #nextChange(deadline: number): Promise<void> {
    setMaxListeners(0, this.#changed.signal);
    return pause(Math.max(0, Math.min(MAINTAIN_MS, deadline - performance.now())), this.#changed.signal);
  }

  #wake(): void {
    this.#changed.abort();
    this.#changed = new AbortController();
  }
}

/**
 * Chooses the pod for new connections. The current pod stays while it is ready, or while it runs and no other is ready.
 * The first choice is the oldest pod, as in kubectl. A later choice is the newest, which a rollout will not remove
 * next.
 */
export function choosePod(pods: readonly Pod[], last: Pod | undefined, acceptsUnready: boolean): Pod | undefined {
  const running = pods.filter(isRunning).sort((a, b) => (last ? byAge(b, a) : byAge(a, b)));
  const present = running.find(({ metadata }) => metadata.uid === last?.metadata.uid);
  if (present && isPodReady(present)) return present;
  return running.find(isPodReady) ?? present ?? (acceptsUnready ? running[0] : undefined);
}

function isRunning({ metadata, status }: Pod): boolean {
  return status.phase === "Running" && !metadata.deletionTimestamp;
}

/** Explains in a sentence why none of these pods can be forwarded to. */
function whyNoPod(pods: readonly Pod[]): string {
  const pod = pods.find(({ metadata }) => !metadata.deletionTimestamp) ?? pods[0];
  if (!pod) return "There is none.";
  const { metadata, status } = pod;
  if (metadata.deletionTimestamp) return `"${metadata.name}" is being deleted.`;
  const waiting = status.containerStatuses.find(({ state }) => state?.waiting?.reason)?.state?.waiting?.reason;
  const reason = waiting ?? status.conditions.find((condition) => condition.status === "False")?.reason;
  return `"${metadata.name}" is ${status.phase ?? "Pending"}${reason ? ` (${reason})` : ""}.`;
}

function byAge({ metadata: a }: Pod, { metadata: b }: Pod): number {
  return (a.creationTimestamp ?? "").localeCompare(b.creationTimestamp ?? "") || a.name.localeCompare(b.name);
}
