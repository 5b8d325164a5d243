import { Option } from "@commander-js/extra-typings";
import { type CommandOptions, defineCommand } from "../../command.ts";
import { forwardPortsText } from "../../forward/forward-text.ts";
import { clusterNamesText, proxyExample, routingKeyText } from "../../output/phrases.ts";
import { type Paint, print } from "../../output/print.ts";
import { detailLines } from "../../output/text.ts";
import { interruptSignal } from "../../process.ts";
import { CONNECTING_FLAGS, OUTBOUND_FLAGS } from "../connect-flags.ts";
import type { ConnectOutput } from "../connect-or-join.ts";
import { dropRootKeepingHelper } from "../root/privileges.ts";
import { withDaemonLauncher } from "../start-daemon.ts";

const FLAGS = [
  new Option("--foreground", "stay in the foreground, and disconnect at Ctrl-C"),
  CONNECTING_FLAGS,
  OUTBOUND_FLAGS,
] as const;

type Options = CommandOptions<typeof FLAGS>;

export const command = defineCommand({
  description: "Open the tunnel, and make cluster names work on this machine",
  flags: FLAGS,
  examples: [
    "devtunnel connect # the current kube context and its namespace",
    "devtunnel connect --context staging -n shop",
    "devtunnel connect --unprivileged --yes # no root and no questions",
  ],
  run,
});

async function run(options: Options): Promise<void> {
  const getHelper = await dropRootKeepingHelper(options.unprivileged);
  const signal = interruptSignal();
  const { connected, runUntilInterrupted } = await withDaemonLauncher(options, async (launcher) => {
    // This import happens while the daemon and the root helper start, which saves time.
    const { connectOrJoin } = await import("../connect-or-join.ts");
    return connectOrJoin(options, { getHelper, launcher, signal });
  });
  await print(options, connected, render);
  await runUntilInterrupted();
}

function render(summary: ConnectOutput, paint: Paint): string[] {
  const { alreadyConnected, profile, namespace, forwards, hosts } = summary;
  const example = hosts.published ? `curl http://SERVICE.${namespace}/` : proxyExample(summary);
  const facts = [
    ["Names", `${clusterNamesText(summary)}, as in: ${example}`],
    ["Key", routingKeyText(summary)],
    ...forwards.map((forward) => ["Forward", `${forwardPortsText(forward)} of ${forward.target}`]),
    ["Next", "devtunnel intercept SERVICE --to localhost:PORT"],
  ];
  const verdict = paint.green(alreadyConnected ? "Already connected" : "Connected");
  return [`${verdict} to ${paint.bold(profile)}, namespace ${namespace}.`, ...detailLines(facts)];
}
