import { randomInt } from "node:crypto";
import { join } from "node:path";
import * as v from "valibot";
import { bindError } from "../../shared/net/listen.ts";
import { codeOf } from "../../shared/util/errors.ts";
import { readStored, writeStored } from "../../shared/util/files/stored.ts";
import type { RunningProxy } from "./proxy-server.ts";

/** Below the ports that systems hand to outgoing connections, and below Kubernetes' node ports. */
const PORT_RANGE = [20_000, 30_000] as const;
const MAX_REMEMBERED_PORTS = 4;
const NEW_PORT_TRIES = 20;

const Stored = v.object({
  version: v.literal(1),
  /** The usual one, and then those that stood in while it was taken. */
  ports: v.array(v.pipe(v.number(), v.integer(), v.minValue(1), v.maxValue(65535))),
});

export interface StableProxy extends RunningProxy {
  /** Why it is not at its usual port. */
  notice?: string;
}

/** Starts the proxy on the chosen port, or else on the same one as last time, so that a browser's setting holds. */
export async function startOnStablePort(
  stateDir: string,
  chosen: number | undefined,
  start: (port: number) => Promise<RunningProxy>,
): Promise<StableProxy> {
  if (chosen !== undefined) {
    return start(chosen).catch(async (error: unknown) => {
      throw await bindError(error, "127.0.0.1", chosen, "tcp");
    });
  }
  const path = join(stateDir, "proxy.json");
  const known = readStored(path, Stored)?.ports ?? [];
  for (let tries = 0; ; tries++) {
    const port = known[tries] ?? randomInt(...PORT_RANGE);
    const proxy = await start(port).catch((error: unknown) => {
      // Windows keeps ranges of ports for itself, and refuses them with EACCES.
      const isTaken = codeOf(error) === "EADDRINUSE" || codeOf(error) === "EACCES";
      if (!isTaken || tries >= known.length + NEW_PORT_TRIES) throw error;
    });
    if (!proxy) continue;
    try {
      if (!known.includes(port))
        writeStored(path, { version: 1, ports: [...known.slice(0, MAX_REMEMBERED_PORTS - 1), port] });
    } catch {
      // A full disk costs only the port's stability.
    }
    if (port === (known[0] ?? port)) return proxy;
    return {
      ...proxy,
      notice: `The proxy's usual port, ${known[0]}, was taken. Until you connect anew it is on ${port}.`,
    };
  }
}
