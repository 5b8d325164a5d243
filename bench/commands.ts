import { once } from "node:events";
import { rm, writeFile } from "node:fs/promises";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { homedir } from "node:os";
import { join } from "node:path";
import type { Via } from "../src/shared/protocol/tunnel/messages.ts";
import { pause } from "../src/shared/util/async.ts";
import {
  connect,
  daemonMegabytes,
  devtunnel,
  fetchText,
  kubectl,
  kubectlForward,
  milliseconds,
  NAMESPACE,
  run,
  whileConnected,
} from "./programs.ts";
import { medianOf, type Report } from "./report.ts";
import { applyAll } from "./workloads.ts";

/**
 * kube-proxy syncs at most once a second. This pause lets it become idle, as it would be before a person's next
 * command.
 */
const REST_MS = 3000;

export async function withLocalServer<T>(work: (port: string) => Promise<T>): Promise<T> {
  const server = createServer((_, response) => response.end("laptop")).listen(0, "127.0.0.1");
  await once(server, "listening");
  return work(String((server.address() as AddressInfo).port)).finally(() => server.close());
}

export async function commands(report: Report): Promise<void> {
  await report.compare(
    { work: "`connect`, until a name responds", unit: "ms", peer: "`kubectl port-forward`", target: { atMost: 3 } },
    () => medianOf(5, timeToConnect),
    () => medianOf(5, timeToForward),
  );
  await whileConnected("lab", async () => {
    await report.compare(
      { work: "`status`", unit: "ms", peer: "`node -e 0`", target: { atMost: 2 } },
      () => medianOf(10, () => milliseconds(() => devtunnel("status"))),
      () => medianOf(10, () => milliseconds(() => run(["node", "-e", "0"]))),
    );
    await withLocalServer(async (port) => {
      await intercept(report, "a fresh Service", 0.6, port);
      await devtunnel("enable", "app", "--via", "selector");
      await intercept(report, "a diverted Service", 0.1, port);
      await devtunnel("disable", "app");
    });
  });
}

function timeToConnect(): Promise<number> {
  const responded = (): Promise<string> => connect("lab").then(() => fetchText(`http://web.${NAMESPACE}/`));
  return milliseconds(responded).finally(() => devtunnel("disconnect"));
}

async function timeToForward(): Promise<number> {
  const start = performance.now();
  const { url, close } = await kubectlForward("lab", "web");
  return fetchText(url)
    .then(() => performance.now() - start)
    .finally(close);
}

async function intercept(report: Report, what: string, atMost: number, port: string): Promise<void> {
  const returns: number[] = [];
  await report.compare(
    {
      work: `\`intercept\` of ${what} by its selector, until a keyed request arrives`,
      unit: "ms",
      peer: "`kubectl rollout restart`",
      target: { atMost },
    },
    async () => {
      await pause(REST_MS);
      const { arrived, returned } = await timeIntercept(port, "selector");
      returns.push(returned);
      return arrived;
    },
    restartApp,
  );
  report.add({ work: "The same, until the command returns", unit: "ms" }, returns);
}

/** Intercepts `app` and leaves again. Returns when the first keyed request arrived, and when the command returned. */
export async function timeIntercept(port: string, via: Via): Promise<{ arrived: number; returned: number }> {
  const arrives = async (): Promise<void> => {
    const keyed = { "x-devtunnel-key": "bench" };
    while ((await fetchText(`http://app.${NAMESPACE}/`, keyed)) !== "laptop") await pause(10);
  };
  const command = milliseconds(() => devtunnel("intercept", "app", "--to", port, "--key", "bench", "--via", via));
  const [arrived, returned] = await Promise.all([milliseconds(arrives), command]);
  await devtunnel("leave");
  return { arrived, returned };
}

export function restartApp(): Promise<number> {
  return milliseconds(async () => {
    await kubectl(["rollout", "restart", "deployment/app"]);
    await kubectl(["rollout", "status", "deployment/app"]);
  });
}

export async function manyServices(report: Report): Promise<void> {
  const namespaceOf = (count: number): string => `${NAMESPACE}-${count}`;
  const config = join(homedir(), "bench-config.json");
  const memory = new Map<number, number[]>([
    [2000, []],
    [200, []],
  ]);
  const connectTo = async (count: number): Promise<number> => {
    await writeFile(config, JSON.stringify({ profiles: { bench: { namespaces: [namespaceOf(count)] } } }));
    const time = await milliseconds(() => connect("lab", "--config", config));
    const { hosts } = JSON.parse(await devtunnel("status", "--output", "json"));
    if (hosts.count < 3 * count) throw new Error(`Only ${hosts.count} names were published for ${count} Services.`);
    memory.get(count)?.push(await daemonMegabytes());
    await devtunnel("disconnect");
    return time;
  };
  try {
    for (const count of memory.keys()) {
      await kubectl(["create", "namespace", namespaceOf(count)]);
      const services = Array.from({ length: count }, (_, index) => ({
        apiVersion: "v1",
        kind: "Service",
        metadata: { name: `service-${index}` },
        spec: { ports: [{ port: 80 }] },
      }));
      await applyAll(services, namespaceOf(count));
    }
    await pause(REST_MS);
    const row = { work: "`connect` with 2,000 Services", peer: "Itself with 200" };
    await report.compare(
      { ...row, unit: "ms", target: { atMost: 5 } },
      () => connectTo(2000),
      () => connectTo(200),
    );
    report.add(
      { ...row, work: "The daemon then", unit: "MB", target: { atMost: 2 } },
      memory.get(2000) ?? [],
      memory.get(200),
    );
  } finally {
    await rm(config, { force: true });
    await kubectl([
      "delete",
      "namespace",
      ...[...memory.keys()].map(namespaceOf),
      "--ignore-not-found",
      "--wait=false",
    ]);
  }
}
