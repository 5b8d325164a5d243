import { parseRoutingKey } from "../../../shared/net/routing/matcher-flags.ts";
import type { RouteRule } from "../../../shared/net/routing/rule.ts";
import type { ConnectionSummary, InterceptResult, InterceptStatus } from "../../../shared/protocol/daemon/api.ts";
import type { Via } from "../../../shared/protocol/tunnel/messages.ts";
import { unlessAborted } from "../../../shared/util/async.ts";
import { usageError } from "../../../shared/util/errors.ts";
import { parseService } from "../../arguments.ts";
import { explainClusterNames } from "../../connect/cluster-names.ts";
import type { ConnectOptions } from "../../connect/new-connection.ts";
import { dropRootKeepingHelper } from "../../connect/root/privileges.ts";
import { abandon, findOrConnect } from "../../connect/session.ts";
import { curlForIntercept, matcherFlagsText, servicePortText, stateSuffix } from "../../output/phrases.ts";
import { type Paint, print } from "../../output/print.ts";
import { warn, withSpinner } from "../../output/terminal.ts";
import { detailLines } from "../../output/text.ts";
import { interruptSignal } from "../../process.ts";
import type { CallerCheck, CallerFlags } from "../callers/check-callers.ts";
import {
  type MatchFlags,
  parseInterceptTargets,
  parseMatching,
  type RemoteFlags,
  withPodCleanup,
} from "../route-flags.ts";

interface Options extends ConnectOptions, MatchFlags, CallerFlags, RemoteFlags {
  service: string;
  key?: string;
  mirror?: boolean;
  sandbox?: string;
  via?: Via;
  force?: boolean;
}

interface InterceptOutput extends Pick<CallerCheck, "callers"> {
  key: string;
  intercepts: (InterceptStatus & { curl: string | undefined })[];
}

export async function run(options: Options): Promise<void> {
  if (options.mirror) return (await import("../mirror.ts")).mirror(options);
  if (options.sandbox !== undefined)
    throw usageError(
      "--sandbox goes with --mirror.",
      "To answer some of a sandbox's requests, use `devtunnel override`.",
    );
  const named = parseService(options.service, options.namespace);
  const ports = parseInterceptTargets(options);
  const key = options.key === undefined ? undefined : parseRoutingKey(options.key);
  const matching = parseMatching(options);
  const { via, force } = options;

  const getHelper = await dropRootKeepingHelper(options.unprivileged);
  const signal = interruptSignal();
  const asked = ports.flatMap(({ port }) => port ?? []);
  const attached = await findOrConnect(options, { service: named, ports: asked, getHelper, signal });
  const { daemon, summary, fresh } = attached;
  if (fresh) await explainClusterNames(summary, getHelper, options);

  const rule = { key: key ?? summary.key, ...matching };
  const order = { ...named, namespace: named.namespace ?? summary.namespace, via, force, rule, ports };
  try {
    // It loads the Kubernetes client, which may as well happen while the agent works.
    const oldConnections = import("../callers/check-callers.ts");
    if (options.cleanup) order.ports = await withPodCleanup(attached, order.namespace, ports);
    if (options.restart) await (await oldConnections).assertRestartable(attached, order.namespace, signal);
    const intercept = (): Promise<InterceptResult> => unlessAborted(daemon.call("intercept", order), signal);
    const diverted = await withSpinner(`Intercepting ${order.service}`, intercept);
    const undo = (): Promise<unknown> => daemon.call("leave", { service: order.service, namespace: order.namespace });
    const settled = await (await oldConnections).checkCallers(options, {
      attached,
      diverted,
      wasEnabled: diverted.diversion.enabled,
      undo,
      signal,
    });
    await report(
      options,
      { ...diverted, ...settled, warnings: [...diverted.warnings, ...settled.warnings] },
      rule,
      summary,
    );
    if (settled.failure) throw settled.failure;
  } catch (error) {
    await abandon(attached);
    throw error;
  }
}

async function report(
  options: Options,
  done: InterceptResult & CallerCheck,
  { key }: RouteRule,
  summary: ConnectionSummary,
): Promise<void> {
  const { intercepts, diversion, callers } = done;
  const idle = new Set(intercepts.filter(({ listening }) => !listening).map(({ to }) => to));
  const warnings = [
    ...done.warnings,
    ...[...idle].map((to) => `Nothing listens on ${to} yet. Your requests fail until your server runs there.`),
  ];
  const withCurl = intercepts.map((intercept) => ({ ...intercept, curl: curlForIntercept(intercept, done, summary) }));
  await print(options, { key, via: diversion.via, intercepts: withCurl, callers, warnings }, render);
  for (const warning of warnings) warn(warning);
}

function render({ key, intercepts, callers }: InterceptOutput, paint: Paint): string[] {
  const extras = intercepts[0] ? matcherFlagsText(intercepts[0].rule) : "";
  const facts = [
    ["Key", key],
    ...(extras ? [["Also", extras]] : []),
    ...intercepts.flatMap(({ curl }) => curl ?? []).map((curl, index) => [index === 0 ? "Try" : "", curl]),
  ];
  const headlines = intercepts.map((intercept) => {
    const { state, to } = intercept;
    return `${paint.green("Intercepting")} ${paint.bold(servicePortText(intercept))} → ${to}${stateSuffix(state)}`;
  });
  return [...callers.restarted.map((name) => `Restarted ${name}.`), ...headlines, ...detailLines(facts)];
}
