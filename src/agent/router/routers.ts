// This folder manages the routers in workloads' pods, for `--via pod`. intercept/strategies/pod-strategy.ts says which
// ports they take, and with which rules.
//   preflight.ts        finds out, without writing anything, whether a Service's pods can have routers
//   service-routers.ts  follows one Service's pods
//   pod-router.ts       attaches one pod's router, and keeps a link to it
//   link.ts             serves that link; copies.ts reads the copies of requests that come over it
//   pod-access.ts       makes the calls to Kubernetes

import type { Duplex } from "node:stream";
import type { Pod } from "../../shared/kube/objects.ts";
import type { ServiceName } from "../../shared/protocol/tunnel/messages.ts";
import { sidecarFor } from "../../shared/resources/router/containers.ts";
import { UserError } from "../../shared/util/errors.ts";
import type { AgentContext, SocketAddress } from "../context.ts";
import { PodRouter } from "./pod-router.ts";

/** Each link is a connection to the API server, and costs the agent some memory. */
export const MAX_ROUTERS = 500;

/** Holds a PodRouter for each router in use. Services that select the same pod share it. */
export class Routers {
  readonly #context: AgentContext;
  readonly #liveKeys: () => string[];
  readonly #all = new Map<string, PodRouter>();

  constructor(context: AgentContext, liveKeys: () => string[]) {
    this.#context = context;
    this.#liveKeys = liveKeys;
  }

  get isEmpty(): boolean {
    return this.#all.size === 0;
  }

  /** Returns the router for a port of a pod: its sidecar if that has the port, or else an attached one. */
  of(pod: Pod, podPort: number): PodRouter | undefined {
    const { pods: access, log } = this.#context;
    if (!access) throw new UserError("This agent cannot use routers.");
    const sidecar = sidecarFor(pod, podPort);
    const key = `${pod.metadata.uid} ${sidecar ? "sidecar" : "attached"}`;
    let router = this.#all.get(key);
    if (!router && this.#all.size < MAX_ROUTERS) {
      router = new PodRouter(pod, { access, sidecar, liveKeys: this.#liveKeys, log });
      this.#all.set(key, router);
    }
    return router;
  }

  /** Ends one Service's use of a router, and closes the link if no other Service needs it. */
  async release(router: PodRouter, user: object): Promise<void> {
    await router.use(user, undefined);
    if (router.hasUsers) return;
    router.close();
    for (const [key, each] of this.#all) if (each === router) this.#all.delete(key);
  }

  /** Whether this is a pod's port whose router has the rules of that Service's port. */
  takes({ address, port }: SocketAddress, { port: servicePort, ...name }: ServiceName & { port: number }): boolean {
    const id = portId(name, servicePort);
    return [...this.#all.values()].some((router) => router.pod.status.podIP === address && router.serves(id) === port);
  }

  /**
   * Connects to a pod past its router, if it has one on that port. A route that leads to such a pod must use this, or
   * the router would send the request back to the agent, for ever.
   */
  dialPastRouter({ address, port }: SocketAddress): Duplex | undefined {
    for (const router of this.#all.values()) {
      const stream = router.pod.status.podIP === address ? router.dialApplication(port) : undefined;
      if (stream) return stream;
    }
    return undefined;
  }

  close(): void {
    for (const router of this.#all.values()) router.close();
  }
}

/** Names a Service's port in the messages to and from routers. */
export function portId({ service, namespace }: ServiceName, port: number): string {
  return `${service}.${namespace}:${port}`;
}
