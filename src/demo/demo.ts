// This folder is `devtunnel demo`, which shows an intercept without a cluster and without root. It runs the real agent
// and the real daemon in one process, against a simulated cluster (kubernetes/) with three sample services. Many tests
// use the same sample cluster.

import { rmSync } from "node:fs";
import { mkdtemp } from "node:fs/promises";
import { connect } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { serveDaemon } from "../daemon/serve.ts";
import { dialDaemon } from "../shared/ipc/daemon-client.ts";
import { AGENT_NAME } from "../shared/kube/agent-constants.ts";
import { PODS } from "../shared/kube/objects.ts";
import { watchServices } from "../shared/kube/service-directory.ts";
import { KEY_HEADER } from "../shared/net/routing/carriers.ts";
import type { AgentAccess } from "../shared/tunnel/access.ts";
import { UserError } from "../shared/util/errors.ts";
import { exposeFrontend, LAPTOP_LINE, LOOPBACK, startLocalProducts, tunnelDialer, writeLauncher } from "./laptop.ts";
import { SAMPLE_NAMESPACE, type SampleCluster, startSampleCluster } from "./sample-cluster.ts";
import { fetchFrom, type SampleResponse } from "./sample-workload.ts";

export { LAPTOP_LINE } from "./laptop.ts";

interface Demo {
  /** The routing key of the demo's intercept. */
  key: string;
  /** A local URL that leads through the tunnel to the cluster's `frontend` Service. */
  url: string;
  /** The address on which the laptop's version of `products` listens. */
  local: string;
  /** The shell command that runs the CLI against this demo. */
  cli: string;
  /** Sends one GET request to `url`. */
  get(headers?: Record<string, string>): Promise<SampleResponse>;
  /** Resolves when the user runs `disconnect` on the demo's daemon. */
  disconnected: Promise<void>;
  close(): Promise<void>;
}

/** Starts the sample cluster, connects a separate daemon to it, and intercepts `products`. */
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
    const frontend = keep(await exposeFrontend(tunnel));
    await client.call("intercept", {
      namespace: SAMPLE_NAMESPACE,
      service: "products",
      rule: { key, matchers: [], match: "any", all: false },
      ports: [{ to: { host: LOOPBACK, port: products.port } }],
    });

    const url = `http://${LOOPBACK}:${frontend.port}/`;
    return {
      key,
      url,
      local: `${LOOPBACK}:${products.port}`,
      cli: await writeLauncher(stateDir),
      get: (headers) => fetchFrom({ dial: async (host, port) => connect(port, host) }, url, headers),
      disconnected: daemon.closed,
      close,
    };
  } catch (error) {
    await close();
    throw error;
  }
}

/**
 * Creates a folder that is removed on `close`, and also if the process exits at once, as it does on a second Ctrl-C.
 */
async function temporaryFolder(): Promise<{ path: string; close(): void }> {
  const path = await mkdtemp(join(tmpdir(), "devtunnel-demo-"));
  const close = (): void => {
    process.off("exit", close);
    rmSync(path, { recursive: true, force: true });
  };
  process.on("exit", close);
  return { path, close };
}

/** The responses to the demo's two requests, each as one line for every service that the request passed through. */
export interface SampleResponses {
  unkeyed: string[];
  keyed: string[];
}

/** Sends one request without the routing key and one with it. Rejects unless each reached the expected version. */
export async function sendSampleRequests({ get, key }: Pick<Demo, "get" | "key">): Promise<SampleResponses> {
  return {
    unkeyed: hopsOf(await get(), "products products-", "without the key"),
    keyed: hopsOf(await get({ [KEY_HEADER]: key }), LAPTOP_LINE, "with the key"),
  };
}

function hopsOf({ status, text }: SampleResponse, products: string, which: string): string[] {
  const expected = ["frontend frontend-", products, "reviews reviews-"];
  const hops = text.trimEnd().split("\n");
  const asExpected = hops.length === expected.length && expected.every((start, hop) => hops[hop]?.startsWith(start));
  if (status === 200 && asExpected) return hops;
  throw new UserError(`The request ${which} got the wrong response: ${status} ${JSON.stringify(text)}`, {
    hint: "This is a fault in devtunnel. `devtunnel demo -v` shows the agent's log.",
  });
}

const SAMPLE_PROFILE = "demo";

/** Gives a daemon access to the sample cluster, in place of the access that a kubeconfig gives to a real one. */
export function sampleAccess({ cluster, openTransport }: SampleCluster): AgentAccess {
  return {
    destination: { profile: SAMPLE_PROFILE, type: "Demo", namespace: SAMPLE_NAMESPACE },
    chosenNamespaces: [SAMPLE_NAMESPACE],
    openTransport,
    watchServices: (onChange, signal) => watchServices(cluster, { namespace: SAMPLE_NAMESPACE }, onChange, signal),
    async labelAgent(key, { namespace, name }) {
      await cluster.patch(PODS, namespace, name, { metadata: { labels: { [key]: AGENT_NAME } } });
    },
    // The sample cluster is closed by the code that started it, not by the daemon.
    close() {},
  };
}
