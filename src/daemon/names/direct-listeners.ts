import { once } from "node:events";
import { type AddressInfo, createServer, type Server } from "node:net";
import { type LowPortRelay, MAX_LISTENERS } from "../../shared/protocol/helper/api.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";
import { codeOf } from "../../shared/util/errors.ts";
import {
  ACCEPTED_SOCKETS,
  type AcceptConnection,
  type AddressedTarget,
  type HelperPeer,
  type NameListeners,
} from "./listeners.ts";
import type { SkippedName } from "./plan.ts";

/**
 * The ports to listen on for a Service that declares none. On Linux the list is short, because the user's own servers
 * cannot bind 0.0.0.0 on any port that we bind.
 */
const USUAL_PORTS = process.platform === "linux" ? [80, 443] : [80, 443, 1433, 3306, 5432, 5672, 6379, 9092, 27017];

const ignoreSocketError = ignoreError("serving a connection to a cluster name");

interface Binding {
  address: string;
  port: number;
  host: string;
}

function keyOf({ address, port }: { address: string; port: number }): string {
  return `${address}:${port}`;
}

function bindingsOf({ address, host, ports }: AddressedTarget): Binding[] {
  return (ports.length > 0 ? ports : USUAL_PORTS).map((port) => ({ address, port, host }));
}

/**
 * Opens one listener for each address and port. This is used where no firewall can redirect connections. The root
 * helper, if there is one, adds the loopback addresses and relays the ports that only root may bind.
 */
export class DirectListeners implements NameListeners {
  readonly #helper: HelperPeer | undefined;
  readonly #accept: AcceptConnection;
  readonly #bound = new Map<string, { server: Server; host: string; relay: LowPortRelay | undefined }>();
  #clashed = false;

  constructor(helper: HelperPeer | undefined, accept: AcceptConnection) {
    this.#helper = helper;
    this.#accept = accept;
  }

  async set(targets: readonly AddressedTarget[]): Promise<{ served: AddressedTarget[]; skipped: SkippedName[] }> {
    let count = 0;
    const fitting = targets.filter((target) => {
      count += bindingsOf(target).length;
      return count <= MAX_LISTENERS;
    });
    const reason = `the limit is ${MAX_LISTENERS} listeners; list "namespaces" in your profile`;
    const skipped = targets.slice(fitting.length).map(({ id }) => ({ name: id, reason }));

    await this.#helper?.call("alias", { addresses: fitting.map(({ address }) => address) });
    const failures = await this.#bindOnly(fitting.flatMap(bindingsOf));
    this.#clashed = [...failures.values()].includes("EADDRINUSE");

    const served = fitting.filter((target) => {
      const failed = bindingsOf(target).map((binding) => ({ ...binding, code: failures.get(keyOf(binding)) }));
      // Another program listens on the port. If the name were published, the Service's callers would reach that
      // program.
      const clash = failed.find(({ code }) => code === "EADDRINUSE");
      if (clash) skipped.push({ name: target.id, reason: `another program listens on port ${clash.port}` });
      for (const { port, code } of clash ? [] : failed) {
        const why = code === "EACCES" ? "the port needs root" : `it cannot be bound (${code})`;
        if (code) skipped.push({ name: `${target.id}:${port}`, reason: why });
      }
      return !clash;
    });
    return { served, skipped };
  }

  async needsRepair(): Promise<boolean> {
    return this.#clashed;
  }

  close(): void {
    for (const { server } of this.#bound.values()) server.close();
    this.#bound.clear();
  }

  /** Listens on these bindings and closes all others. Returns the error code of each binding that failed. */
  async #bindOnly(bindings: Binding[]): Promise<Map<string, string>> {
    const wanted = new Map(bindings.map((binding) => [keyOf(binding), binding]));
    for (const [key, { server, host }] of this.#bound) {
      if (wanted.get(key)?.host === host) continue;
      server.close();
      this.#bound.delete(key);
    }
    const failures = new Map<string, string>();
    for (const [key, binding] of wanted) {
      if (!this.#bound.has(key))
        await this.#bind(binding).catch((error) => failures.set(key, codeOf(error) ?? "EINVAL"));
    }
    const relays = [...this.#bound.values()].flatMap(({ relay }) => relay ?? []);
    const relayed = await this.#helper?.call("relay", { relays });
    for (const failure of relayed?.failures ?? []) failures.set(keyOf(failure), failure.code);
    return failures;
  }

  async #bind({ address, port, host }: Binding): Promise<void> {
    const server = createServer(ACCEPTED_SOCKETS, (socket) => {
      socket.on("error", ignoreSocketError);
      this.#accept(socket, host, port);
    });
    server.on("error", ignoreError("listening for a cluster name"));
    let relay: LowPortRelay | undefined;
    try {
      await once(server.listen(port, address), "listening");
    } catch (error) {
      if (codeOf(error) !== "EACCES" || !this.#helper) throw error;
      await once(server.listen(0, address), "listening");
      relay = { address, port, to: (server.address() as AddressInfo).port };
    }
    this.#bound.set(keyOf({ address, port }), { server, host, relay });
  }
}
