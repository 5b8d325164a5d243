import { pause } from "../src/shared/util/async.ts";
import { withLocalServer } from "./commands.ts";
import { curl } from "./load-tools.ts";
import { agentMegabytes, daemonMegabytes, devtunnel, fetchText, NAMESPACE, whileConnected } from "./programs.ts";
import type { Report } from "./report.ts";

const SOAK_MS = 10 * 60_000;
const SAMPLE_MS = 15_000;

/** Keyed and unkeyed requests on new connections, downloads, and intercepts that come and go. */
export function soak(report: Report): Promise<void> {
  const end = Date.now() + SOAK_MS;
  const repeat = async (gapMs: number, work: () => Promise<unknown>): Promise<void> => {
    while (Date.now() < end) await Promise.all([work(), pause(gapMs)]);
  };
  const web = `http://web.${NAMESPACE}/`;
  const samples = { agent: [] as number[], daemon: [] as number[] };

  return whileConnected("lab", () =>
    withLocalServer(async (port) => {
      await devtunnel("intercept", "web", "--port", "http", "--to", port, "--key", "soak");
      await Promise.all([
        repeat(20, () => fetchText(web)),
        repeat(20, () => fetchText(web, { "x-devtunnel-key": "soak" })),
        repeat(2000, () => curl("size_download", `http://bulk.${NAMESPACE}/10`)),
        repeat(10_000, () => devtunnel("intercept", "bulk", "--to", port).then(() => devtunnel("leave", "bulk"))),
        repeat(SAMPLE_MS, async () => {
          samples.agent.push(await agentMegabytes());
          samples.daemon.push(await daemonMegabytes());
        }),
      ]);
      for (const [who, sizes] of Object.entries(samples)) {
        const fifth = Math.floor(sizes.length / 5);
        const row = {
          work: `The ${who} in minutes 9–10 of a soak`,
          unit: "MB",
          peer: "Minutes 3–4",
          target: { atMost: 1.1 },
        };
        report.add(row, sizes.slice(-fifth), sizes.slice(fifth, 2 * fifth));
      }
    }),
  );
}
