import { forwardPortsText } from "../../forward/forward-text.ts";
import { clusterNamesText, proxyExample, routingKeyText } from "../../output/phrases.ts";
import { type Paint, print } from "../../output/print.ts";
import { detailLines } from "../../output/text.ts";
import { interruptSignal } from "../../process.ts";
import type { ConnectOutput } from "../connect-or-join.ts";
import type { ConnectOptions } from "../new-connection.ts";
import { dropRootKeepingHelper } from "../root/privileges.ts";
import { withDaemonLauncher } from "../start-daemon.ts";

export async function run(options: ConnectOptions): Promise<void> {
  const getHelper = await dropRootKeepingHelper(options.unprivileged);
  const signal = interruptSignal();
  const { connected, stay } = await withDaemonLauncher(options, async (launcher) => {
    // It loads while the other two processes start.
    const { connectOrJoin } = await import("../connect-or-join.ts");
    return connectOrJoin(options, { getHelper, launcher, signal });
  });
  await print(options, connected, render);
  await stay();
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
