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

/** The answer to each of the demo's two requests, one line a hop. */
export interface SampleResponses {
  unkeyed: string[];
  keyed: string[];
}

/** Sends a request without the key and one with it. Rejects unless each took the way that it should. */
export async function sendSampleRequests({ ask, key }: Pick<Demo, "ask" | "key">): Promise<SampleResponses> {
  return {
    unkeyed: hopsOf(await ask(), "products products-", "without the key"),
    keyed: hopsOf(await ask({ [KEY_HEADER]: key }), LAPTOP_LINE, "with the key"),
  };
}

function hopsOf({ status, text }: SampleResponse, products: string, which: string): string[] {
  const expected = ["frontend frontend-", products, "reviews reviews-"];
  const hops = text.trimEnd().split("\n");
  const asExpected = hops.length === expected.length && expected.every((start, hop) => hops[hop]?.startsWith(start));
  if (status === 200 && asExpected) return hops;
  throw new UserError(`The request ${which} got the wrong answer: ${status} ${JSON.stringify(text)}`, {
    hint: "This is a fault in devtunnel. `devtunnel demo -v` shows the agent's log.",
  });
}

const SAMPLE_PROFILE = "demo";

/** Lets a daemon reach the sample cluster, as a kubeconfig lets it reach a real one. */
export function sampleAccess({ cluster, openTransport }: SampleCluster): AgentAccess {
  return {
    destination: { profile: SAMPLE_PROFILE, type: "Demo", namespace: SAMPLE_NAMESPACE },
    chosenNamespaces: [SAMPLE_NAMESPACE],
    openTransport: openTransport,
    watchServices: (onChange, signal) => watchServices(cluster, { namespace: SAMPLE_NAMESPACE }, onChange, signal),
    async labelAgent(key, { namespace, name }) {
      await cluster.patch(PODS, namespace, name, { metadata: { labels: { [key]: AGENT_NAME } } });
    },
    // The cluster belongs to whoever started it.
    close() {},
  };
}
