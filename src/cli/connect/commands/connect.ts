import { portsOf } from "../../forward/forward-text.ts";
import { interruption } from "../../interruption.ts";
import { factLines } from "../../output/plain-text.ts";
import { type Paint, print } from "../../output/print.ts";
import { keyUse, namesOf, proxyUse } from "../../output/wording.ts";
import type { Connected } from "../connect-or-join.ts";
import type { ConnectOptions } from "../new-connection.ts";
import { dropRootKeepingHelper } from "../root/privileges.ts";
import { withDaemonAhead } from "../start-daemon.ts";

export async function run(options: ConnectOptions): Promise<void> {
  const getHelper = await dropRootKeepingHelper(options.unprivileged);
  const signal = interruption();
  const { connected, stay } = await withDaemonAhead(options, async (launcher) => {
    // It loads while the other two processes start.
    const { connectOrJoin } = await import("../connect-or-join.ts");
    return connectOrJoin(options, { getHelper, launcher, signal });
  });
  await print(options, connected, render);
  await stay();
}

function render(summary: Connected, paint: Paint): string[] {
  const { alreadyConnected, profile, namespace, forwards, hosts } = summary;
  const example = hosts.published ? `curl http://SERVICE.${namespace}/` : proxyUse(summary);
  const facts = [
    ["Names", `${namesOf(summary)}, as in: ${example}`],
    ["Key", keyUse(summary)],
    ...forwards.map((forward) => ["Forward", `${portsOf(forward)} of ${forward.target}`]),
    ["Next", "devtunnel intercept SERVICE --to localhost:PORT"],
  ];
  const verdict = paint.green(alreadyConnected ? "Already connected" : "Connected");
  return [`${verdict} to ${paint.bold(profile)}, namespace ${namespace}.`, ...factLines(facts)];
}
