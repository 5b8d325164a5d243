// The `demo` command prints a guided tour. The sample cluster that it starts is in src/demo.

import { once as eventOf } from "node:events";
import { Option } from "@commander-js/extra-typings";
import { LAPTOP_LINE, type SampleResponses, sendSampleRequests, startDemo } from "../../../demo/demo.ts";
import { KEY_HEADER } from "../../../shared/net/routing/carriers.ts";
import { pause } from "../../../shared/util/async.ts";
import { defineCommand } from "../../command.ts";
import { type Paint, print } from "../../output/print.ts";
import { note, withSpinner } from "../../output/terminal.ts";
import { interruptSignal } from "../../process.ts";

interface DemoOutput extends SampleResponses {
  key: string;
  url: string;
  local: string;
  cli: string;
}

/** Without a terminal there may be nobody to press Ctrl-C, so the demo ends by itself after this time. */
const UNATTENDED_MINUTES = 10;

export const command = defineCommand({
  description: "Try devtunnel on a built-in sample cluster, without Kubernetes or root",
  flags: [new Option("--once", "check the responses and exit")],
  examples: ["devtunnel demo", "devtunnel demo --once"],
  async run({ once, ...options }) {
    const signal = interruptSignal();
    const interrupted = eventOf(signal, "abort");
    const demo = await withSpinner("Starting the sample cluster", () =>
      startDemo(signal, options.verbose ? note : undefined),
    );
    try {
      const { key, url, local, cli } = demo;
      await print(options, { key, url, local, cli, ...(await sendSampleRequests(demo)) }, (shown, paint) => [
        ...renderTour(shown, paint),
        "",
        ...(once ? [paint.green("Both responses are correct.")] : renderNextSteps(shown, paint)),
      ]);
      if (once) return;

      const endings: Promise<unknown>[] = [interrupted, demo.disconnected];
      if (process.stdin.isTTY || process.stdout.isTTY) {
        note("\nCtrl-C ends the demo.");
      } else {
        note(
          `\nThe demo ends in ${UNATTENDED_MINUTES} minutes, or at \`kill ${process.pid}\`. With --once it does not wait.`,
        );
        endings.push(pause(UNATTENDED_MINUTES * 60_000, signal));
      }
      await Promise.race(endings);
    } finally {
      await demo.close();
    }
    note("\nThe demo has ended. On a real cluster, start with `devtunnel connect`.");
  },
});

function renderTour({ key, url, local, unkeyed, keyed }: DemoOutput, { bold, dim, green }: Paint): string[] {
  // When one of these variables is set, curl sends even a request for localhost to that proxy.
  const { http_proxy, all_proxy, ALL_PROXY } = process.env;
  const curl = http_proxy || all_proxy || ALL_PROXY ? 'curl --noproxy "*"' : "curl";
  const responseLines = (hops: string[]): string[] =>
    hops.map((hop) => `    ${hop === LAPTOP_LINE ? green(hop) : dim(hop)}`);
  return [
    "A sample cluster is running: frontend → products → reviews. Each adds a line to the response.",
    `You are working on products. Your version runs at ${local}, and devtunnel intercepts for it.`,
    "",
    "Your teammates' requests reach the cluster's pods, as always:",
    `  ${bold(`${curl} ${url}`)}`,
    ...responseLines(unkeyed),
    "",
    "Requests with your key reach your laptop, which calls back into the cluster:",
    `  ${bold(`${curl} -H "${KEY_HEADER}: ${key}" ${url}`)}`,
    ...responseLines(keyed),
  ];
}

function renderNextSteps({ key, url, cli }: DemoOutput, { bold }: Paint): string[] {
  return [
    "Paste those into another terminal, or open this in a browser:",
    `  ${bold(`${url}?devtunnel-key=${key}`)}`,
    "",
    "The real commands work here too. Look around, or swap in a server of your own on port 8000:",
    `  ${bold(`${cli} status`)}`,
    `  ${bold(`${cli} intercept products --to localhost:8000`)}`,
  ];
}
