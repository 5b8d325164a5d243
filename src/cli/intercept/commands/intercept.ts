import { parseRoutingKey } from "../../../shared/net/routing/matcher-flags.ts";
import type { RouteRule } from "../../../shared/net/routing/rule.ts";
import type { ConnectionSummary, InterceptResult, InterceptStatus } from "../../../shared/protocol/daemon/api.ts";
import { usageError } from "../../../shared/util/errors.ts";
import { parseService } from "../../arguments.ts";
import type { ConnectOptions } from "../../connect/new-connection.ts";
import { dropRootKeepingHelper } from "../../connect/root/privileges.ts";
import { withSession } from "../../connect/session.ts";
import { curlForIntercept, matcherFlagsText, servicePortText, stateSuffix } from "../../output/phrases.ts";
import { type Paint, print } from "../../output/print.ts";
import { warn } from "../../output/terminal.ts";
import { detailLines } from "../../output/text.ts";
import { interruptSignal } from "../../process.ts";
import type { CallerCheck } from "../callers/check-callers.ts";
import { addIntercept, type Checked, type InterceptFlags } from "../divert.ts";
import {
  type MatchFlags,
  parseInterceptTargets,
  parseMatching,
  type RemoteFlags,
  withPodCleanup,
} from "../route-flags.ts";

interface Options extends ConnectOptions, MatchFlags, InterceptFlags, RemoteFlags {
  service: string;
  key?: string;
  mirror?: boolean;
  sandbox?: string;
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

  const getHelper = await dropRootKeepingHelper(options.unprivileged);
  const namedPorts = ports.flatMap(({ port }) => port ?? []);
  const context = { service: named, ports: namedPorts, wantsNames: true, getHelper, signal: interruptSignal() };
  await withSession(options, context, async (session) => {
    const namespace = named.namespace ?? session.summary.namespace;
    const rule = { key: key ?? session.summary.key, ...matching };
    const targets = options.cleanup ? await withPodCleanup(session, namespace, ports) : ports;
    const result = await addIntercept(session, options, { service: named.service, namespace, rule, ports: targets });
    // The intercept works even if the restart failed or was interrupted, so it is kept and reported first.
    await session.keep();
    await report(options, result, rule, session.summary);
    if (result.failure) throw result.failure;
  });
}

async function report(
  options: Options,
  result: Checked<InterceptResult>,
  { key }: RouteRule,
  summary: ConnectionSummary,
): Promise<void> {
  const { intercepts, diversion, callers } = result;
  const idle = new Set(intercepts.filter(({ listening }) => !listening).map(({ to }) => to));
  const warnings = [
    ...result.warnings,
    ...[...idle].map((to) => `Nothing listens on ${to} yet. Your requests fail until your server runs there.`),
  ];
  const withCurl = intercepts.map((intercept) => ({
    ...intercept,
    curl: curlForIntercept(intercept, result, summary),
  }));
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
