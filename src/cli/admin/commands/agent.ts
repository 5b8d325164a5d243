// The admin folder holds the commands that set devtunnel up for a team: `agent`, `sidecar`, `relay`, `token` and
// `cluster`. They talk to the API server or the relay directly, and need no connection. This file is the `agent` command.

import { createInterface } from "node:readline";
import { Option } from "@commander-js/extra-typings";
import { PODS } from "../../../shared/kube/objects.ts";
import { accessTo, resourcePath, withQuery } from "../../../shared/kube/paths.ts";
import type { RelayState } from "../../../shared/protocol/gateway/api.ts";
import { sandboxNamesOfAgent } from "../../../shared/protocol/sandbox/record.ts";
import { AGENT_CONTAINER } from "../../../shared/resources/install/deployment.ts";
import { findAgent } from "../../../shared/resources/install/locate.ts";
import { chooseAgentNamespace } from "../../../shared/resources/install/namespaces.ts";
import type { RouterAccess } from "../../../shared/resources/install/permissions.ts";
import { type AgentStatus, agentStatus } from "../../../shared/resources/install/status.ts";
import { uninstallAgent } from "../../../shared/resources/install/uninstall.ts";
import { ignoreError } from "../../../shared/util/debug-log.ts";
import { messageOf, UserError, usageError } from "../../../shared/util/errors.ts";
import { VERSION } from "../../../shared/util/package.ts";
import { type CommandOptions, defineCommand, EXIT, type GlobalOptions } from "../../command.ts";
import { type KubeSession, resolveKubeConfig, withKube } from "../../connect/resolve-config.ts";
import { podDialer, stopAttachedRouters, stoppedRoutersLines } from "../../doctor/attached-routers.ts";
import { type Paint, print, writeOut } from "../../output/print.ts";
import { note, warn, withSpinner } from "../../output/terminal.ts";
import { detailLines, sanitizeLine, terminalSafeJson } from "../../output/text.ts";
import { scopeText } from "../agent-flags.ts";
import { queryRelayState } from "../agent-session.ts";
import { installCommand } from "./agent-install.ts";
import { manifestCommand } from "./agent-manifest.ts";

type StatusWithRelay = AgentStatus & { relayState?: RelayState };

const RELAY_QUERY_TIMEOUT_MS = 15_000;

const statusCommand = defineCommand({
  description: "Show whether the agent runs; exits with 3 unless it is ready",
  examples: ["devtunnel agent status"],
  async run(options) {
    const config = await resolveKubeConfig(options);
    const { context, namespace } = config.target;
    const status = await withKube(config, readStatus);
    if (!status?.ready || status.relayState?.problem) process.exitCode = EXIT.unhealthy;
    if (status) return print(options, { installed: true, context, ...status }, renderStatus);
    await print(options, { installed: false, ready: false, context, namespace }, (result) => [
      `There is no agent for the namespace "${result.namespace}" of "${result.context}".`,
    ]);
    note("`devtunnel connect` or `devtunnel agent install` installs it.");
  },
});

async function readStatus({ client, agentQuery }: KubeSession): Promise<StatusWithRelay | undefined> {
  const status = await agentStatus(client, agentQuery);
  if (!status?.ready || !status.pod || !status.relay) return status;
  const pod = { namespace: status.namespace, name: status.pod };
  const relayState = await queryRelayState(client, pod, 0, AbortSignal.timeout(RELAY_QUERY_TIMEOUT_MS)).catch(
    (error: unknown) => ({
      problem: `Cannot ask the agent. ${messageOf(error)}`,
    }),
  );
  return { ...status, relayState };
}

function renderStatus(status: StatusWithRelay & { context: string }, paint: Paint): string[] {
  const { context, namespace, ready, pod, version, image, scope, slices, routers, restarts, problem } = status;
  const { url, relay, relayState } = status;
  const link = relayState?.cluster ? `, as the cluster ${relayState.cluster}` : ", not connected";
  const details = [
    ["Pod", `${pod ?? "none"}${restarts > 0 ? `, restarts: ${restarts}` : ""}`],
    ["Version", `${version ?? "unknown"}${version === VERSION ? "" : ` (this command is ${VERSION})`}`],
    ["Image", image],
    ["Serves", scopeText(scope)],
    ["Routers", `${ROUTER_ACCESS_TEXT[routers]}${status.attach ? "" : " (--no-attach)"}`],
    ["Fallback", fallbackText(slices, routers)],
    ...(url ? [["Exposed", url]] : []),
    ...(relay ? [["Relay", relay + link]] : []),
    ...[problem, relayState?.problem].flatMap((each) => (each ? [["Problem", each]] : [])),
  ];
  const readiness = ready ? paint.green("ready") : paint.red("not ready");
  const headline = `The agent in the namespace "${namespace}" of "${context}" is ${readiness}.`;
  return [headline, ...detailLines(details)];
}

const ROUTER_ACCESS_TEXT: Record<RouterAccess, string> = {
  attach: "it may attach them, and use sidecars",
  link: "it may use sidecars, but not attach routers",
  none: "it may not use them",
};

function fallbackText(slices: boolean, routers: RouterAccess): string {
  if (slices) return "yes: traffic returns to the pods if it dies";
  return `${routers === "none" ? "no" : "only for pods with routers"}: it may not write EndpointSlices`;
}

const LOG_FLAGS = [
  new Option("-f, --follow", "keep printing new lines"),
  new Option("--tail <lines>", "start with only this many of the last lines"),
] as const;

/**
 * A followed log never ends, so it cannot be one document. JSON gets one object a line, and YAML one list item a line.
 */
const FORMAT_LOG_LINE: Record<GlobalOptions["output"], (line: string) => string> = {
  text: sanitizeLine,
  json: (line) => terminalSafeJson({ line }),
  yaml: (line) => `- ${terminalSafeJson(line)}`,
};

const logsCommand = defineCommand({
  description: "Print the agent's log",
  flags: LOG_FLAGS,
  examples: ["devtunnel agent logs --follow --tail 100"],
  async run(options) {
    if (options.tail !== undefined && !/^\d{1,9}$/.test(options.tail)) {
      throw usageError("--tail takes a number of lines, such as --tail 100.");
    }
    await withKube(await resolveKubeConfig(options), (kube) => printLog(options, kube));
  },
});

async function printLog(
  { follow, tail, output }: CommandOptions<typeof LOG_FLAGS>,
  { client, agentQuery }: KubeSession,
): Promise<void> {
  const status = await agentStatus(client, agentQuery);
  if (!status) {
    const hint = "`devtunnel agent install` installs it.";
    throw new UserError(`There is no agent for the namespace "${agentQuery.namespace}".`, { hint });
  }
  const { namespace, pod, problem } = status;
  if (!pod) throw new UserError(`The agent has no pod. ${problem ?? ""}`);
  const query = { container: AGENT_CONTAINER, follow: follow ? "true" : undefined, tailLines: tail };
  const access = { ...accessTo("get", PODS, namespace, pod), resource: "pods/log" };
  const input = await client.stream(withQuery(`${resourcePath(PODS, namespace, pod)}/log`, query), undefined, access);
  for await (const line of createInterface({ input })) {
    if (!(await writeOut(`${FORMAT_LOG_LINE[output](line)}\n`))) return;
  }
  if (follow) note(`The log of ${pod} has ended. Run this again to follow the agent that runs now.`);
}

const uninstallCommand = defineCommand({
  description: "Restore every diverted Service, stop the attached routers, and remove the agent",
  examples: ["devtunnel agent uninstall -n shop"],
  async run(options) {
    await withKube(await resolveKubeConfig(options), (kube) => uninstall(options, kube));
  },
});

async function uninstall(options: GlobalOptions, { client, target, agentQuery }: KubeSession): Promise<void> {
  // Other teams may use the shared agent that `connect` falls back on, so it is removed only if --namespace names it.
  const namespace = options.namespace ?? chooseAgentNamespace(agentQuery);
  const { scope, ...done } = await withSpinner("Removing the agent", (progress) =>
    uninstallAgent(client, namespace, progress),
  );
  const stopping = await withSpinner("Stopping its routers", () => stopAttachedRouters(podDialer(client), scope));
  await print(
    options,
    { context: target.context, namespace, ...done, routers: stopping },
    ({ context, removed, restored, routers }) => [
      ...restored.map((service) => `Restored ${service}.`),
      ...stoppedRoutersLines(routers),
      `${removed ? "Removed the agent from" : "There is no agent in"} the namespace "${namespace}" of "${context}".`,
    ],
  );
  const orphans =
    (await sandboxNamesOfAgent(client, namespace).catch(ignoreError("listing the agent's sandboxes"))) ?? [];
  if (orphans.length > 0) {
    warn(`These sandboxes stay, and cannot expire: ${orphans.join(", ")}. Install the agent again to delete them.`);
  }
  const other = done.removed ? undefined : await findAgent(client, agentQuery);
  if (other) note(`There is one in "${other.namespace}". To remove that, add --namespace ${other.namespace}.`);
}

export const command = defineCommand({
  description: "Manage the agent, devtunnel's one pod in the cluster",
  subcommands: {
    install: installCommand,
    uninstall: uninstallCommand,
    status: statusCommand,
    manifest: manifestCommand,
    logs: logsCommand,
  },
});
