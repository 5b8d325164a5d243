import { once as eventOf } from "node:events";
import { LAPTOP_LINE, type SampleResponses, sendSampleRequests, startDemo } from "../../../demo/demo.ts";
import { KEY_HEADER } from "../../../shared/net/routing/carriers.ts";
import { pause } from "../../../shared/util/async.ts";
import type { GlobalOptions } from "../../command.ts";
import { type Paint, print } from "../../output/print.ts";
import { note, withSpinner } from "../../output/terminal.ts";
import { interruptSignal } from "../../process.ts";

interface DemoOutput extends SampleResponses {
  key: string;
  url: string;
  local: string;
  cli: string;
}

/** With no terminal there may be nobody to press Ctrl-C. */
const UNATTENDED_MINUTES = 10;

export async function run({ once, ...options }: GlobalOptions & { once?: boolean }): Promise<void> {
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
      ...(once ? [paint.green("Both answers are right.")] : renderNextSteps(shown, paint)),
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
}

function renderTour({ key, url, local, unkeyed, keyed }: DemoOutput, { bold, dim, green }: Paint): string[] {
  // curl sends even a request for loopback to the proxy that these name.
  const { http_proxy, all_proxy, ALL_PROXY } = process.env;
  const curl = http_proxy || all_proxy || ALL_PROXY ? 'curl --noproxy "*"' : "curl";
  const answer = (hops: string[]): string[] => hops.map((hop) => `    ${hop === LAPTOP_LINE ? green(hop) : dim(hop)}`);
  return [
    "A sample cluster is running: frontend → products → reviews. Each adds a line to the answer.",
    `You are working on products. Your version runs at ${local}, and devtunnel intercepts for it.`,
    "",
    "Your teammates' requests reach the cluster's pods, as always:",
    `  ${bold(`${curl} ${url}`)}`,
    ...answer(unkeyed),
    "",
    "Requests with your key reach your laptop, which calls back into the cluster:",
    `  ${bold(`${curl} -H "${KEY_HEADER}: ${key}" ${url}`)}`,
    ...answer(keyed),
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
