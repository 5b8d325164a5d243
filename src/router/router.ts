// The router is the small program that runs in a workload's pod, for `--via pod`. It sends the requests that match the
// agent's rules to the agent, and all others to the application beside it. It has no Kubernetes client, and without a
// link to an agent it sends everything to the application.
//   link.ts     serves one agent's link, and turns that agent's rules into routes
//   port.ts     serves one of the pod's ports
//   table.ts    decides where each request goes, and which are copied
//   lease.ts    keeps an attached router in the path of a port
//   memory.ts   bounds its memory
// old-connections.ts finds the callers that bypass it.
import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { RENEW_EVERY_MS } from "../shared/protocol/router/lease.ts";
import { ignoreError } from "../shared/util/debug-log.ts";
import { serial } from "../shared/util/serial.ts";
import { AgentLink } from "./link.ts";
import { PodPort, type PortOptions } from "./port.ts";

interface RouterOptions extends PortOptions {
  linkPort: number;
  /** Maps each port of a sidecar to the application's. Undefined for an attached router. */
  sidecarPorts: Map<number, number> | undefined;
}

export interface Router {
  readonly linkPort: number;
  readonly ports: ReadonlyMap<number, PodPort>;
  /** Resolves when the router has left the path and has no caller left, so that its process can exit. */
  readonly ended: Promise<void>;
  /** Begins the shutdown, because the pod is being deleted. */
  terminate(): void;
}

const ROUTER_TIMING = {
  /**
   * How long a port stays on the router after its link is lost. A caller that connects while the agent restarts would
   * otherwise bypass the router for as long as it keeps that connection.
   */
  graceMs: 30_000,
  /**
   * How long an attached router waits for its next use before it exits. It waits a working day, because each router
   * that replaces it stays in the pod's list of containers.
   */
  unusedMs: 8 * 3_600_000,
};

export async function startRouter(options: RouterOptions): Promise<Router> {
  const { sidecarPorts } = options;
  const ports = new Map<number, PodPort>();
  /** The newest link comes first, so that its routes win over those of an agent pod that is being replaced. */
  let links: AgentLink[] = [];
  let usedAt = performance.now();
  let isEnding = false;

  const applyConfigs = serial(async () => {
    const bindings = isEnding ? [] : links.flatMap((link) => link.bindings);
    for (const { podPort } of sidecarPorts ? [] : bindings) {
      if (!ports.has(podPort)) ports.set(podPort, await PodPort.attached(podPort, options));
    }
    await Promise.all([...ports].map(([number, port]) => port.use(bindings.filter((each) => each.podPort === number))));
  });

  const isInUse = (): boolean => links.some(({ bindings }) => bindings.length > 0);

  function beginToEnd(): void {
    isEnding = true;
    server.close();
    void applyConfigs();
  }

  const server = createServer({ noDelay: true }, (socket) => {
    const link = new AgentLink(socket, {
      ports,
      applyConfigs,
      isEnding: () => isEnding,
      stop() {
        // The bindings of a lost link do not count, or a router could not be stopped just after its agent was removed.
        const isLinked = links.some(({ bindings }) => bindings.some((binding) => binding.isLinked));
        if (!sidecarPorts && !isLinked) beginToEnd();
        return isEnding;
      },
    });
    links.unshift(link);
    void link.closed.then(() => {
      void applyConfigs();
      setTimeout(() => {
        links = links.filter((each) => each !== link);
        void applyConfigs();
      }, ROUTER_TIMING.graceMs).unref();
    });
  });

  for (const [own, application] of sidecarPorts ?? []) ports.set(own, await PodPort.sidecar(own, application, options));
  await once(server.listen(options.linkPort, "127.0.0.1"), "listening");
  server.on("error", ignoreError("accepting a link"));

  const ended = new Promise<void>((resolve) => {
    let wasFinished = false;
    const timer = setInterval(() => {
      for (const port of ports.values()) void port.tick();
      for (const link of links) link.reportChanges();
      if (sidecarPorts || isInUse()) usedAt = performance.now();
      if (!isEnding && performance.now() - usedAt > ROUTER_TIMING.unusedMs) beginToEnd();
      // This must hold twice, because a connection that was redirected just before the release may still arrive.
      const isFinished = isEnding && [...ports.values()].every((port) => port.isFinished);
      if (isFinished && wasFinished) {
        clearInterval(timer);
        for (const each of [...links, ...ports.values()]) each.close();
        resolve();
      }
      wasFinished = isFinished;
    }, RENEW_EVERY_MS);
  });

  return {
    linkPort: (server.address() as AddressInfo).port,
    ports,
    ended,
    terminate() {
      beginToEnd();
      for (const port of ports.values()) void port.endWithApplication();
    },
  };
}
