import { type ChildProcess, execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { get, type OutgoingHttpHeaders } from "node:http";

export const NAMESPACE = "dt-bench";

/** The lab's contexts: a link without delay, and one with a round trip of 40 ms. */
export type Link = "lab" | "far";

/** Resolves to what it printed, and rejects unless it succeeds. */
export function run([program = "", ...argv]: string[], input?: string): Promise<string> {
  return new Promise((resolve, reject) => {
    const child = execFile(program, argv, { maxBuffer: 64 << 20 }, (error, stdout) =>
      error ? reject(error) : resolve(stdout),
    );
    child.stdin?.end(input);
  });
}

export function kubectl(argv: string[], input?: string): Promise<string> {
  return run(["kubectl", "--namespace", NAMESPACE, ...argv], input);
}

export function devtunnel(...argv: string[]): Promise<string> {
  return run(["devtunnel", ...argv]);
}

export function connect(link: Link, ...flags: string[]): Promise<string> {
  return run(["sudo", "devtunnel", "connect", "--yes", "--context", link, "--namespace", NAMESPACE, ...flags]);
}

export async function whileConnected<T>(link: Link, work: () => Promise<T>): Promise<T> {
  await connect(link);
  try {
    return await work();
  } finally {
    await devtunnel("disconnect");
  }
}

export async function stop(child: ChildProcess): Promise<void> {
  if (child.kill()) await once(child, "exit");
}

/** `kubectl port-forward` to port 80 of a Service, once it listens. */
export async function kubectlForward(link: Link, service: string): Promise<{ url: string; close(): Promise<void> }> {
  const argv = ["--context", link, "--namespace", NAMESPACE, "port-forward", `svc/${service}`, ":80"];
  const child = spawn("kubectl", argv, { stdio: ["ignore", "pipe", "ignore"] });
  const [line] = await Promise.race([once(child.stdout, "data"), once(child, "exit")]);
  const address = /127\.0\.0\.1:\d+/.exec(String(line))?.[0];
  if (!address) throw new Error("kubectl port-forward did not start.");
  child.stdout.resume();
  return { url: `http://${address}`, close: () => stop(child) };
}

/** One request on a new connection. */
export function fetchText(url: string, headers: OutgoingHttpHeaders = {}): Promise<string> {
  return new Promise((resolve, reject) => {
    const request = get(url, { agent: false, headers }, (response) => {
      if (response.statusCode !== 200) reject(new Error(`${url} responded with ${response.statusCode}.`));
      response.toArray().then((chunks) => resolve(chunks.join("")), reject);
    });
    request.on("error", reject);
  });
}

export async function milliseconds(work: () => Promise<unknown>): Promise<number> {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

/** The resident memory of the processes whose /proc/PID/status files these are. */
export function megabytesIn(statusFiles: string, field: "VmRSS" | "RssAnon" = "VmRSS"): number {
  const sizes = [...statusFiles.matchAll(new RegExp(String.raw`^${field}:\s+(\d+)`, "gm"))].map(([, kilobytes]) =>
    Number(kilobytes),
  );
  if (sizes.length === 0) throw new Error("No process was found.");
  return (sizes.reduce((sum, each) => sum + each) * 1024) / 1e6;
}

export async function daemonMegabytes(): Promise<number> {
  const { daemon } = JSON.parse(await devtunnel("status", "--output", "json"));
  return megabytesIn(readFileSync(`/proc/${daemon.pid}/status`, "utf8"));
}

/** The memory of the agent's process and of the shell that restarts it. */
export async function agentMegabytes(): Promise<number> {
  const files = "cat /proc/1/status /proc/$(pidof node)/status";
  return megabytesIn(await kubectl(["exec", "deploy/devtunnel-agent", "--", "sh", "-c", files]));
}
