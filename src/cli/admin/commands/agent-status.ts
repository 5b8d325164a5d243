import type { RelayState } from "../../../shared/protocol/gateway/api.ts";
import { type AgentStatus, agentStatus } from "../../../shared/resources/install/status.ts";
import { messageOf } from "../../../shared/util/errors.ts";
import { VERSION } from "../../../shared/util/package.ts";
import { EXIT, type GlobalOptions } from "../../command.ts";
import { type KubeSession, resolveKubeConfig, withKube } from "../../connect/resolve-config.ts";
import { type Paint, print } from "../../output/print.ts";
import { note } from "../../output/terminal.ts";
import { detailLines } from "../../output/text.ts";
import { scopeText } from "../agent-flags.ts";
import { queryRelayState } from "../agent-session.ts";

type Examined = AgentStatus & { relayState?: RelayState };

const RELAY_MS = 15_000;

export async function run(options: GlobalOptions): Promise<void> {
  const choice = await resolveKubeConfig(options);
  const { context, namespace } = choice.target;
  const status = await withKube(choice, examine);
  if (!status?.ready || status.relayState?.problem) process.exitCode = EXIT.unhealthy;
  if (status) return print(options, { installed: true, context, ...status }, render);
  await print(options, { installed: false, ready: false, context, namespace }, (result) => [
    `There is no agent for the namespace "${result.namespace}" of "${result.context}".`,
  ]);
  note("`devtunnel connect` or `devtunnel agent install` installs it.");
}

async function examine({ client, agentQuery }: KubeSession): Promise<Examined | undefined> {
  const status = await agentStatus(client, agentQuery);
  if (!status?.ready || !status.pod || !status.relay) return status;
  const pod = { namespace: status.namespace, name: status.pod };
  const relayState = await queryRelayState(client, pod, 0, AbortSignal.timeout(RELAY_MS)).catch((error: unknown) => ({
    problem: `Cannot ask the agent. ${messageOf(error)}`,
  }));
  return { ...status, relayState };
}

function render(status: Examined & { context: string }, paint: Paint): string[] {
  const { context, namespace, ready, pod, version, image, scope, slices, restarts, problem } = status;
  const { url, relay, relayState } = status;
  const link = relayState?.cluster ? `, as the cluster ${relayState.cluster}` : ", not connected";
  const facts = [
    ["Pod", `${pod ?? "none"}${restarts > 0 ? `, restarts: ${restarts}` : ""}`],
    ["Version", `${version ?? "unknown"}${version === VERSION ? "" : ` (this command is ${VERSION})`}`],
    ["Image", image],
    ["Serves", scopeText(scope)],
    ["Fallback", slices ? "yes: traffic returns to the pods if it dies" : "no: it may not write EndpointSlices"],
    ...(url ? [["Exposed", url]] : []),
    ...(relay ? [["Relay", relay + link]] : []),
    ...[problem, relayState?.problem].flatMap((each) => (each ? [["Problem", each]] : [])),
  ];
  const verdict = ready ? paint.green("ready") : paint.red("not ready");
  const headline = `The agent in the namespace "${namespace}" of "${context}" is ${verdict}.`;
  return [headline, ...detailLines(facts)];
}
