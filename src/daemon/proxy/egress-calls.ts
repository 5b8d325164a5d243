import { once } from "node:events";
import type { DAEMON_API } from "../../shared/protocol/daemon/api.ts";
import type { Handlers } from "../../shared/util/rpc.ts";
import type { Connection } from "../connection/connection.ts";

type EgressCalls = Pick<Handlers<typeof DAEMON_API>, "injectKey" | "proxy" | "proxyFailures">;

/** An identical failure is reported once in this time. A client that retries would otherwise flood the terminal. */
const REPEAT_MS = 5000;

/** Handles the daemon's calls for `devtunnel proxy` and `connect --inject-key`. */
export function egressHandlers(connected: () => Promise<Connection>): EgressCalls {
  /** Where to report each command's failed connections. The key is the signal that all calls of one command share. */
  const listeners = new WeakMap<AbortSignal, (text: string) => void>();
  return {
    async injectKey({ on }) {
      const connection = await connected();
      connection.egress.injectKey = on;
      return connection.summary();
    },
    async proxy({ key, mappings }, { signal }) {
      const { egress } = await connected();
      const served = await egress.map(mappings, key, (text) => listeners.get(signal)?.(text), signal);
      return {
        mappings: served,
        warnings: [...new Set(served.flatMap((mapping) => egress.misspellingWarning(mapping) ?? []))],
      };
    },
    async proxyFailures(_, { signal, progress }) {
      const recent = new Set<string>();
      listeners.set(signal, (text) => {
        if (recent.has(text)) return;
        recent.add(text);
        setTimeout(() => recent.delete(text), REPEAT_MS).unref();
        progress(text);
      });
      await once(signal, "abort");
      return {};
    },
  };
}
