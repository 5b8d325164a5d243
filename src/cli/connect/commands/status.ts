import { dialDaemon, frozenDaemonError } from "../../../shared/ipc/daemon-client.ts";
import { listForwards } from "../../../shared/ipc/forwarder-client.ts";
import type { ConnectionStatus, InterceptStatus, LocalSandbox } from "../../../shared/protocol/daemon/api.ts";
import { isMesh } from "../../../shared/protocol/tunnel/messages.ts";
import { within } from "../../../shared/util/async.ts";
import { codeOf, messageOf } from "../../../shared/util/errors.ts";
import { defaultStateDir } from "../../../shared/util/files/state-folder.ts";
import { VERSION } from "../../../shared/util/package.ts";
import { defineCommand, EXIT, type GlobalOptions } from "../../command.ts";
import { forwardsText } from "../../forward/forward-text.ts";
import {
  clusterNamesText,
  matcherFlagsText,
  paintState,
  proxyExample,
  routesTable,
  routingKeyText,
  servicePortText,
  warningLine,
} from "../../output/phrases.ts";
import { type Paint, print } from "../../output/print.ts";
import { note } from "../../output/terminal.ts";
import { alignColumns, detailLines, pluralize, tableWithHeading } from "../../output/text.ts";
import { viaText } from "../../output/via-text.ts";
import { tapsTable, tapWarnings } from "../../traffic/tap-text.ts";
import { assertFlagsMatchConnection } from "../attach.ts";

/** This is longer than the daemon itself waits for the agent. */
const STATUS_MS = 3000;

interface NoStatus {
  problem?: string;
  hint?: string | undefined;
}

export const command = /* @__PURE__ */ defineCommand({
  description: "Check your connection and intercepts; exits with 3 unless all is well",
  examples: ["devtunnel status", "devtunnel status -o json"],
  run: showStatus,
});

/** status-main.ts calls this directly, so that plain `status` starts without the flag parser. */
export async function showStatus(options: GlobalOptions): Promise<void> {
  // Forwards need no connection, so they count for neither `healthy` nor the exit code.
  const [found, { forwards, frozen }] = await Promise.all([queryStatus(), listForwards(defaultStateDir())]);
  const forwarding = (shown: { forwards: typeof forwards }, paint: Paint): string[] =>
    forwards.length + frozen.length > 0 ? ["", ...forwardsText({ forwards: shown.forwards, frozen }, paint)] : [];
  if ("healthy" in found) {
    await assertFlagsMatchConnection(options, found);
    await print(options, { connected: true, ...found, forwards }, (shown, paint) => [
      ...statusText(shown, paint),
      ...forwarding(shown, paint),
    ]);
    if (!found.healthy) process.exitCode = EXIT.unhealthy;
    return;
  }
  const result = {
    connected: false,
    healthy: false,
    problem: found.problem,
    intercepts: [],
    taps: [],
    sandboxes: [],
    forwards,
  };
  await print(options, result, (shown, paint) => [
    shown.problem ? paint.red(shown.problem) : "Not connected.",
    ...forwarding(shown, paint),
  ]);
  if (found.hint && options.output === "text") note(found.hint);
  process.exitCode = EXIT.unhealthy;
}

async function queryStatus(): Promise<ConnectionStatus | NoStatus> {
  try {
    const daemon = await dialDaemon(defaultStateDir());
    if (!daemon) return { hint: "Run `devtunnel connect`." };
    // The daemon has just responded to a ping, so a delay here means that it is still starting.
    return await within(STATUS_MS, daemon.call("status", {}), () => new Error("devtunnel is still connecting.")).catch(
      (error: unknown) => ({ problem: messageOf(error) }),
    );
  } catch (error) {
    if (codeOf(error) !== "frozen") throw error;
    return { problem: messageOf(error), hint: frozenDaemonError().hint };
  }
}

const MAX_SKIPPED_SHOWN = 10;
const USE_SVC = "Such a name works as SERVICE.NAMESPACE.svc, and as it is once you connect with --namespace.";

export function statusText(status: ConnectionStatus, paint: Paint): string[] {
  const { healthy, profile, context, namespace, agent, socks, proxyAutoConfig, hosts, intercepts } = status;
  const verdict = healthy ? paint.green("Connected and healthy") : paint.red("Connected, but not healthy");
  const through = context && context !== profile ? `, context ${context}` : "";
  const details = [
    ["Profile", `${profile}${through}, namespace ${namespace}`],
    ["Tunnel", tunnelText(status, paint)],
    ...(agent ? [["Agent", `${agent.pod} in ${agent.namespace}, version ${agent.version}`]] : []),
    ["Names", clusterNamesText(status)],
    ["Proxy", `${socks} (SOCKS5 and HTTP), as in: ${proxyExample(status)}`],
    ...(proxyAutoConfig ? [["Browser", `set its automatic proxy configuration URL to ${proxyAutoConfig}`]] : []),
    ["Key", routingKeyText(status)],
    ...(healthy ? [] : [["Log", status.daemon.log]]),
  ];
  const rows = intercepts.map((intercept) => [
    servicePortText(intercept),
    intercept.to,
    intercept.key,
    viaText(intercept),
    paintState(intercept.state, paint),
    `${intercept.matched} of ${intercept.seen}`,
    matcherFlagsText(intercept.rule),
  ]);
  const heading = ["SERVICE", "TO", "KEY", "VIA", "STATE", "REQUESTS"];
  const { version } = status.daemon;
  const outdated =
    version === VERSION
      ? undefined
      : `The daemon is version ${version}. Disconnect and connect again to run ${VERSION}.`;
  const warnings = [
    hosts.problem,
    hosts.warning,
    outdated,
    ...status.notices,
    ...intercepts.flatMap(interceptWarnings),
    ...status.taps.flatMap(tapWarnings),
    ...status.sandboxes.flatMap(sandboxWarnings),
  ];
  const sections = [
    [verdict, ...detailLines(details)],
    rows.length > 0 ? routesTable(heading, rows, paint) : ["No intercepts."],
    tapsTable(status.taps, paint),
    sandboxesText(status.sandboxes, paint),
    warnings.flatMap((warning) => (warning ? [warningLine(warning, paint)] : [])),
    skippedText(status),
  ];
  return sections.flatMap((lines, index) => (index > 0 && lines.length > 0 ? ["", ...lines] : lines));
}

function tunnelText({ tunnel: { state, rttMs, reconnects, reason } }: ConnectionStatus, paint: Paint): string {
  if (state !== "up") return `${paint.red(state)}${reason ? `: ${reason}` : ""}`;
  return `up, round trip ${rttMs} ms${reconnects > 0 ? `, ${pluralize(reconnects, "reconnect")}` : ""}`;
}

function sandboxesText(sandboxes: LocalSandbox[], paint: Paint): string[] {
  const rows = sandboxes.flatMap(({ name, routingKey, routes }) =>
    routes.map((route) => [
      name,
      servicePortText(route),
      route.to,
      routingKey,
      paintState(route.state, paint),
      `${route.matched}`,
    ]),
  );
  const heading = ["SANDBOX", "SERVICE", "TO", "KEY", "STATE", "REQUESTS"];
  return rows.length > 0 ? tableWithHeading(heading, rows, paint) : [];
}

function sandboxWarnings({ name, status, addresses }: LocalSandbox): string[] {
  const down = addresses.filter(({ listening }) => !listening);
  return [
    ...(status.ready ? [] : [`The sandbox ${name} is not ready: ${status.message || status.reason}`]),
    ...down.map(({ to }) => `Nothing listens on ${to}, so the requests of the sandbox ${name} fail.`),
  ];
}

function interceptWarnings(intercept: InterceptStatus): string[] {
  const { state, reason, listening, seen, to } = intercept;
  const name = servicePortText(intercept);
  const warnings = reason ? [`${name}: ${reason}`] : [];
  if (state === "offline") return [`${name}: until the tunnel is back, the cluster's pods get your requests.`];
  if (!listening) warnings.push(`${name}: nothing listens on ${to}, so your requests fail.`);
  if (seen === 0 && !isMesh(intercept.via) && (state === "active" || state === "unverified")) {
    warnings.push(`${name} has seen no traffic at all. A caller's connection from before the intercept bypasses it.`);
  }
  return warnings;
}

function skippedText({ hosts: { skipped } }: ConnectionStatus): string[] {
  if (skipped.length === 0) return [];
  const rows = skipped.slice(0, MAX_SKIPPED_SHOWN).map(({ name, reason }) => [name, reason]);
  const more =
    skipped.length > MAX_SKIPPED_SHOWN ? [`and ${skipped.length - MAX_SKIPPED_SHOWN} more, which -o json lists`] : [];
  const fix = skipped.some(({ reason }) => reason.endsWith("top-level domain")) ? [USE_SVC] : [];
  return ["Names left out:", ...[...alignColumns(rows), ...more, ...fix].map((line) => `  ${line}`)];
}
