import { rmSync } from "node:fs";
import { mkdtemp } from "node:fs/promises";
import { connect } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { serveDaemon } from "../daemon/serve.ts";
import { dialDaemon } from "../shared/ipc/daemon-client.ts";
import { UserError } from "../shared/util/errors.ts";
import { exposeFrontend, LOOPBACK, startLocalProducts, tunnelDialer } from "./laptop.ts";
import { writeLauncher } from "./launcher.ts";
import { sampleAccess } from "./sample-access.ts";
import { fetchFrom, type SampleResponse } from "./sample-app.ts";
import { SAMPLE_NAMESPACE, startSampleCluster } from "./sample-cluster.ts";

export { LAPTOP_LINE } from "./laptop.ts";
export { type SampleResponses, sendSampleRequests } from "./tour.ts";

export interface Demo {
  key: string;
  /** Leads to the cluster's `frontend`, through the tunnel. */
  url: string;
  /** Where the laptop's version of `products` listens. */
  local: string;
  /** Starts the CLI against this demo, in a shell. */
  cli: string;
  /** One request to `url`. */
  ask(headers?: Record<string, string>): Promise<SampleResponse>;
  /** Resolves if a CLI disconnects the demo's daemon. */
  disconnected: Promise<void>;
  close(): Promise<void>;
}

/** Connects a daemon of its own to the sample cluster, and intercepts `products`. */
export async function startDemo(signal: AbortSignal, log?: (text: string) => void): Promise<Demo> {
  const opened: { close(): unknown }[] = [];
  const keep = <T extends { close(): unknown }>(part: T): T => {
    opened.push(part);
    return part;
  };
  const close = async (): Promise<void> => {
    for (const part of opened.splice(0).reverse()) await part.close();
  };

  try {
    const { path: stateDir } = keep(await temporaryFolder());
    const sample = keep(await startSampleCluster({ log }));
    const daemon = keep(await serveDaemon({ access: sampleAccess(sample), stateDir, signal }));
    const client = await dialDaemon(stateDir);
    if (!client) throw new UserError("The demo's daemon ended as soon as it had started.");
    const { key, socks } = await keep(client).call("summary", {});

    const tunnel = tunnelDialer(socks);
    const products = keep(await startLocalProducts(tunnel));
    const frontDoor = keep(await exposeFrontend(tunnel));
    await client.call("intercept", {
      namespace: SAMPLE_NAMESPACE,
      service: "products",
      rule: { key, matchers: [], match: "any", all: false },
      ports: [{ to: { host: LOOPBACK, port: products.port } }],
    });

    const url = `http://${LOOPBACK}:${frontDoor.port}/`;
    return {
      key,
      url,
      local: `${LOOPBACK}:${products.port}`,
      cli: await writeLauncher(stateDir),
      ask: (headers) => fetchFrom({ dial: async (host, port) => connect(port, host) }, url, headers),
      disconnected: daemon.closed,
      close,
    };
  } catch (error) {
    await close();
    throw error;
  }
}

/** It also goes when the process exits without waiting, as it does at a second Ctrl-C. */
async function temporaryFolder(): Promise<{ path: string; close(): void }> {
  const path = await mkdtemp(join(tmpdir(), "devtunnel-demo-"));
  const close = (): void => {
    process.off("exit", close);
    rmSync(path, { recursive: true, force: true });
  };
  process.on("exit", close);
  return { path, close };
}
