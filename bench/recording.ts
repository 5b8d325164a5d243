import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { devtunnel, milliseconds, run } from "./programs.ts";
import type { Report } from "./report.ts";

const REQUESTS = 100_000;

/** `traffic inspect` on a long recording, beside jq reading the same index. */
export async function recording(report: Report): Promise<void> {
  const folder = mkdtempSync(join(tmpdir(), "devtunnel-bench-"));
  const jq = (program: string) => (): Promise<number> =>
    milliseconds(() => run(["jq", "--raw-output", program, join(folder, "meta.jsons")]));
  try {
    writeRecording(folder);
    const screens: number[] = [];
    const filter = async (): Promise<number> => {
      const { opened, filtered } = await onTerminal(folder);
      screens.push(opened);
      return filtered;
    };
    const row = { unit: "ms", peer: "`jq`" };
    await report.compare({ ...row, work: "Filtering 100,000 recorded requests" }, filter, jq("select(.status >= 500)"));
    await report.compare(
      { ...row, work: "Printing them as a table" },
      () => milliseconds(() => devtunnel("traffic", "inspect", "--out-dir", folder)),
      jq("[.id, .startedAt, .method, .url, .status, .durationMs] | @tsv"),
    );
    report.add({ work: "Opening them, until the first screen", unit: "ms", target: { atMost: 1000 } }, screens);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** Only the selected request's files are ever opened, so only the first has any. */
function writeRecording(folder: string): void {
  const lines = Array.from({ length: REQUESTS }, (_, index) => {
    const entry = {
      version: 1,
      id: `request-${index}`,
      startedAt: new Date(1.8e12 + index * 10).toISOString(),
      waitMs: 3.2,
      durationMs: 4.1,
      namespace: "shop",
      service: "products",
      port: 80,
      client: "10.244.0.17",
      protocol: "HTTP/1.1",
      grpc: false,
      method: "GET",
      url: `http://products.shop/api/products/${index}?currency=EUR`,
      key: "ana-k3f9",
      status: index === REQUESTS - 1 ? 500 : 200,
      answeredBy: "pods",
      request: { headBytes: 18, bodyBytes: 0, chunked: false, masked: ["authorization"] },
      response: { headBytes: 19, bodyBytes: 15, chunked: false },
    };
    return `${JSON.stringify(entry)}\n`;
  });
  writeFileSync(join(folder, "meta.jsons"), lines.join(""));
  mkdirSync(join(folder, "request-0"));
  writeFileSync(join(folder, "request-0/request"), "GET / HTTP/1.1\r\n\r\n");
  writeFileSync(join(folder, "request-0/response"), 'HTTP/1.1 200 OK\r\n\r\n{"opened":true}');
}

/** The time from the command's start to its first full screen, and then to filter every request. */
async function onTerminal(folder: string): Promise<{ opened: number; filtered: number }> {
  const env = { PATH: process.env.PATH, TERM: "xterm", FOLDER: folder };
  const start = performance.now();
  const child = spawn("script", ["-qc", 'exec devtunnel traffic inspect --out-dir "$FOLDER"', "/dev/null"], { env });
  const closed = once(child, "close");
  let output = "";
  child.stdout.on("data", (chunk) => (output += chunk));
  const shows = async (text: string): Promise<void> => {
    while (!output.includes(text)) {
      if (child.exitCode !== null) throw new Error(`traffic inspect ended early:\n${output}`);
      await Promise.race([once(child.stdout, "data"), closed]);
    }
  };
  await shows('"opened"');
  const opened = performance.now() - start;
  child.stdin.write("/status:5\r");
  const filtered = await milliseconds(() => shows("1 of 1 matching"));
  child.stdin.write("q");
  await closed;
  return { opened, filtered };
}
