import { NAMESPACE, run } from "./programs.ts";

/** Goes before a tool's arguments, to run it in the client pod. */
export const IN_CLUSTER: string[] = ["kubectl", "--namespace", NAMESPACE, "exec", "deploy/client", "--"];

const SECONDS = 3;

const UNITS: Record<string, number> = { us: 0.001, ms: 1, s: 1000 };

interface WrkResult {
  /** Failed requests are left out. */
  perSecond: number;
  medianMs: number;
  p99Ms: number;
}

export async function wrk(url: string, flags: string[], where: string[] = []): Promise<WrkResult> {
  const text = await run([...where, "wrk", "-t1", `-d${SECONDS}s`, "--timeout", "5s", "--latency", ...flags, url]);
  const [, requests, seconds] = /(\d+) requests in ([\d.]+)s/.exec(text) ?? [];
  const percentile = (percent: number): number => {
    const [, amount, unit = ""] = new RegExp(String.raw` ${percent}%\s+([\d.]+)(\w+)`).exec(text) ?? [];
    return Number(amount) * (UNITS[unit] ?? Number.NaN);
  };
  const refused = Number(/Non-2xx or 3xx responses: (\d+)/.exec(text)?.[1] ?? 0);
  if (!Number(requests)) throw new Error(`No request to ${url} got a response:\n${text}`);
  return {
    perSecond: (Number(requests) - refused) / Number(seconds),
    medianMs: percentile(50),
    p99Ms: percentile(99),
  };
}

/** Unary gRPC calls a second, 32 at a time on four connections. */
export async function h2load(url: string): Promise<number> {
  const flags = ["-D", String(SECONDS), "-c4", "-m8", "-d", "/bench/message"];
  const headers = ["-H", "content-type: application/grpc", "-H", "te: trailers"];
  const text = await run([...IN_CLUSTER, "h2load", ...flags, ...headers, url]);
  const succeeded = Number(/(\d+) succeeded/.exec(text)?.[1]);
  if (!succeeded) throw new Error(`No call to ${url} got a response:\n${text}`);
  return succeeded / SECONDS;
}

/** One of curl's `--write-out` figures, for a transfer that must succeed. */
export async function curl(figure: string, url: string, ...flags: string[]): Promise<number> {
  const quiet = ["--silent", "--show-error", "--fail", "--max-time", "120", "--output", "/dev/null"];
  return Number(await run(["curl", ...quiet, "--write-out", `%{${figure}}`, ...flags, url]));
}
