// Measures `--via pod`: how soon an intercept works, and what a router costs the pod and everyone else's requests.
import { pause } from "../src/shared/util/async.ts";
import { restartApp, timeIntercept, withLocalServer } from "./commands.ts";
import { IN_CLUSTER, wrk } from "./load-tools.ts";
import { devtunnel, kubectl, megabytesIn, whileConnected } from "./programs.ts";
import type { Report } from "./report.ts";

const PEER = { unit: "ms", peer: "`kubectl rollout restart`" };
const SETTLE_MS = 3000;

export function routers(report: Report): Promise<void> {
  return whileConnected("lab", () =>
    withLocalServer(async (port) => {
      await interceptTimes(report, port);
      await costs(report, port);
    }),
  );
}

/** Each round replaces the pods, which is the peer's work too, and then intercepts them twice. */
async function interceptTimes(report: Report, port: string): Promise<void> {
  const { restarts, first, later, memory, privateMemory } = samples(
    "restarts",
    "first",
    "later",
    "memory",
    "privateMemory",
  );
  for (let round = 0; round < report.rounds; round++) {
    restarts.push(await restartApp());
    for (const times of [first, later]) {
      await pause(SETTLE_MS);
      times.push((await timeIntercept(port, "pod")).arrived);
    }
    const status = await routerStatus("app");
    memory.push(megabytesIn(status));
    privateMemory.push(megabytesIn(status, "RssAnon"));
  }
  const work = (which: string): string => `A ${which} \`intercept\` by routers, until a keyed request arrives`;
  report.add({ ...PEER, work: work("first") }, first, restarts);
  report.add({ work: "The same, against its target", unit: "ms", target: { atMost: 2000 } }, first);
  report.add({ work: work("later"), unit: "ms", target: { atMost: 300 } }, later);
  report.add({ work: "An idle router, resident", unit: "MB", target: { atMost: 50 } }, memory);
  report.add({ work: "The same, without the pages of Node's executable", unit: "MB" }, privateMemory);
}

/** The same nginx pod is measured with its router in the path, and after `leave`. */
async function costs(report: Report, port: string): Promise<void> {
  const medianMs = async (service: string): Promise<number> =>
    (await wrk(`http://${service}/`, ["-c1"], IN_CLUSTER)).medianMs;
  const { byRouter, byNginx, afterLeave } = samples("byRouter", "byNginx", "afterLeave");
  for (let round = 0; round < report.rounds; round++) {
    const direct = await medianMs("web");
    await devtunnel("intercept", "web", "--port", "http", "--to", port, "--key", "bench", "--via", "pod");
    byRouter.push((await medianMs("web")) - direct);
    await devtunnel("leave");
    afterLeave.push((await medianMs("web")) - direct);
    byNginx.push((await medianMs("proxy")) - direct);
  }
  const work = "What a router adds to an unkeyed request, at the median";
  report.add({ work, unit: "ms", peer: "nginx as a proxy" }, byRouter, byNginx);
  report.add({ work: "The same, against its target", unit: "ms", target: { atMost: 0.2 } }, byRouter);
  report.add({ work: "The same, after the last `leave`", unit: "ms" }, afterLeave);
}

/** Reads /proc/1/status in the router of the newest pod of a Deployment. */
async function routerStatus(app: string): Promise<string> {
  const names = await kubectl([
    "get",
    "pods",
    "-l",
    `app=${app}`,
    "--sort-by",
    ".metadata.creationTimestamp",
    "-o",
    "name",
  ]);
  const pod = names.trim().split("\n").at(-1) ?? "";
  return kubectl(["exec", pod, "--container", "devtunnel-router-1", "--", "cat", "/proc/1/status"]);
}

function samples<Name extends string>(...names: Name[]): Record<Name, number[]> {
  return Object.fromEntries(names.map((name): [Name, number[]] => [name, []])) as Record<Name, number[]>;
}
