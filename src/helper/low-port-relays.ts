import { once } from "node:events";
import { connect, createServer, type Server } from "node:net";
import { splice } from "../shared/net/splice.ts";
import type { LowPortFailure, LowPortRelay } from "../shared/protocol/helper/api.ts";
import { ignoreError } from "../shared/util/debug-log.ts";
import { codeOf } from "../shared/util/errors.ts";

const SOCKET = { allowHalfOpen: true, noDelay: true };

/**
 * Listens on ports that only root may bind, and relays each connection to a port of the daemon without reading it. The
 * listener itself cannot be handed over, because Node passes one only to its own child processes.
 */
export class LowPortRelays {
  readonly #servers = new Map<string, Server>();

  async set(relays: readonly LowPortRelay[]): Promise<LowPortFailure[]> {
    const wanted = new Map(relays.map((relay) => [`${relay.address}:${relay.port}:${relay.to}`, relay]));
    for (const [key, server] of this.#servers) {
      if (wanted.has(key)) continue;
      server.close();
      this.#servers.delete(key);
    }
    const failures: LowPortFailure[] = [];
    for (const [key, { address, port, to }] of wanted) {
      if (this.#servers.has(key)) continue;
      const server = createServer(SOCKET, (socket) => splice(socket, connect({ ...SOCKET, host: address, port: to })));
      server.on("error", ignoreError("relaying a low port"));
      try {
        await once(server.listen(port, address), "listening");
        this.#servers.set(key, server);
      } catch (error) {
        failures.push({ address, port, code: codeOf(error) ?? "EINVAL" });
      }
    }
    return failures;
  }
}
