import { spawn } from "node:child_process";
import { truncateSync, writeFileSync } from "node:fs";
import { rm } from "node:fs/promises";
import { homedir } from "node:os";
import { join } from "node:path";
import { pause } from "../src/shared/util/async.ts";
import { curl, wrk } from "./load-tools.ts";
import { daemonMegabytes, kubectlForward, type Link, NAMESPACE, stop, whileConnected } from "./programs.ts";
import { type Comparison, medianOf, type Report } from "./report.ts";

const BULK_MEGABYTES = 200;
const UPLOAD = join(homedir(), "bench-upload");
const LINK_NAMES: Record<Link, string> = { lab: "near", far: "40 ms" };

/** From the laptop to a Service: by its cluster name, and through `kubectl port-forward`. */
export async function tunnel(report: Report, link: Link): Promise<void> {
  async function versus(row: Comparison, service: string, measure: (url: string) => Promise<number>): Promise<void> {
    // kubectl ends when one of its connections is reset, so each round has its own.
    const forwarded = async (): Promise<number> => {
      const { url, close } = await kubectlForward(link, service);
      return measure(url).finally(close);
    };
    const comparison = { ...row, work: `${row.work}, ${LINK_NAMES[link]}`, peer: "`kubectl port-forward`" };
    await report.compare(comparison, () => measure(`http://${service}.${NAMESPACE}`), forwarded);
  }
  const rate = (work: string, atLeast: number, ...flags: string[]): Promise<void> =>
    versus({ work, unit: "req/s", target: { atLeast } }, "web", async (url) => (await wrk(`${url}/`, flags)).perSecond);
  const transfer = (work: string, figure: string, path: string, ...flags: string[]): Promise<void> =>
    versus(
      { work, unit: "MB/s", target: { atLeast: 1 } },
      "bulk",
      async (url) => (await curl(figure, url + path, ...flags)) / 1e6,
    );

  writeFileSync(UPLOAD, "");
  truncateSync(UPLOAD, BULK_MEGABYTES * 1e6);
  await whileConnected(link, async () => {
    if (link === "far") {
      await versus({ work: "A new connection and one request", unit: "ms", target: { atMost: 0.4 } }, "web", (url) =>
        medianOf(10, async () => (await curl("time_total", `${url}/`)) * 1000),
      );
    } else {
      await rate("32 kept-alive connections", 2, "-c32");
      await rate("A new connection for each request", 4, "-c32", "-H", "Connection: close");
    }
    await transfer("One download", "speed_download", `/${BULK_MEGABYTES}`);
    await transfer("One upload", "speed_upload", "/upload", "--upload-file", UPLOAD, "--header", "Expect:");
    await versus({ work: "p99 beside a download", unit: "ms", target: { atMost: 1 } }, "bulk", p99BesideDownload);
    const memory = { work: `The daemon after that work, ${LINK_NAMES[link]}`, unit: "MB", target: { atMost: 100 } };
    report.add(memory, [await daemonMegabytes()]);
  }).finally(() => rm(UPLOAD));
}

async function p99BesideDownload(url: string): Promise<number> {
  const download = spawn("curl", ["--silent", "--output", "/dev/null", `${url}/1000000`], { stdio: "ignore" });
  try {
    await pause(1000);
    const { p99Ms } = await wrk(`${url}/`, ["-c4"]);
    if (download.exitCode !== null) throw new Error("The download ended early.");
    return p99Ms;
  } finally {
    await stop(download);
  }
}
