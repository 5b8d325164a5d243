import { Argument, Option } from "@commander-js/extra-typings";
import { parseRoutingKey } from "../../../shared/net/routing/matcher-flags.ts";
import type { RouteRule } from "../../../shared/net/routing/rule.ts";
import type { ConnectionSummary, InterceptResult, InterceptStatus } from "../../../shared/protocol/daemon/api.ts";
import { usageError } from "../../../shared/util/errors.ts";
import { parseServiceOrWorkload } from "../../arguments.ts";
import { type CommandOptions, collect, defineCommand, flagGroup } from "../../command.ts";
import { CONNECTING_FLAGS } from "../../connect/connect-flags.ts";
import { dropRootKeepingHelper } from "../../connect/root/privileges.ts";
import { withSession } from "../../connect/session.ts";
import { curlForIntercept, matcherFlagsText, servicePortText, stateSuffix } from "../../output/phrases.ts";
import { type Paint, print } from "../../output/print.ts";
import { warn } from "../../output/terminal.ts";
import { detailLines } from "../../output/text.ts";
import { viaDetails } from "../../output/via-text.ts";
import { interruptSignal } from "../../process.ts";
import type { CallerCheck } from "../callers/check-callers.ts";
import { addIntercept, type Checked } from "../divert.ts";
import { DIVERTING_FLAGS, MATCHING_FLAGS } from "../intercept-flags.ts";
import { parseInterceptTargets, parseMatching, withPodCleanup } from "../route-flags.ts";

interface InterceptOutput extends Pick<CallerCheck, "callers"> {
  key: string;
  intercepts: (InterceptStatus & { curl: string | undefined })[];
}

const ARGUMENTS = [
  new Argument("<service>", "the Service, as NAME or NAME.NAMESPACE, or a workload, as deployment/NAME"),
] as const;

const FLAGS = [
  new Option("--to <address>", "your local server: host:port, :port or port"),
  new Option("--port <port[=address]>", "a port of the Service, by number or name; repeatable").argParser(collect),
  MATCHING_FLAGS,
  flagGroup("Other destinations:", [
    new Option("--mirror", "let the cluster respond, and send your server a copy of each request"),
    new Option("--sandbox <name>", "with --mirror: copy this sandbox's requests"),
    new Option("--remote <address>", "send the requests to host:port or pod/name:port in the cluster").conflicts("to"),
    new Option("--cleanup", "delete the --remote pod when the intercept ends"),
  ]),
  DIVERTING_FLAGS,
  CONNECTING_FLAGS,
] as const;

type Options = CommandOptions<typeof FLAGS, typeof ARGUMENTS>;

export const command = defineCommand({
  description: "Send the Service's requests that carry your key to this machine",
  arguments: ARGUMENTS,
  flags: FLAGS,
  examples: [
    "devtunnel intercept products --to localhost:8000",
    "devtunnel intercept products --port http=:8000 --port grpc=:9000 --header x-user=ana",
    "devtunnel intercept deployment/worker --port 8080 --to 8000 # a workload without a Service",
    "devtunnel intercept db --all --to 5432 # everyone's connections",
    "devtunnel intercept products --mirror --to 8000 # only copies",
  ],
  run,
});

async function run(options: Options): Promise<void> {
  if (options.mirror) return (await import("../mirror.ts")).mirror(options);
  if (options.sandbox !== undefined)
    throw usageError(
      "--sandbox goes with --mirror.",
      "To respond to some of a sandbox's requests, use `devtunnel override`.",
    );
  const named = parseServiceOrWorkload(options.service, options.namespace);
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
  const output = { key, via: diversion.via, pods: diversion.pods, intercepts: withCurl, callers, warnings };
  await print(options, output, (shown, paint) => render(shown, viaDetails([result]), paint));
  for (const warning of warnings) warn(warning);
}

function render({ key, intercepts, callers }: InterceptOutput, via: string[][], paint: Paint): string[] {
  const extras = intercepts[0] ? matcherFlagsText(intercepts[0].rule) : "";
  const facts = [
    ["Key", key],
    ...(extras ? [["Also", extras]] : []),
    ...via,
    ...intercepts.flatMap(({ curl }) => curl ?? []).map((curl, index) => [index === 0 ? "Try" : "", curl]),
  ];
  const headlines = intercepts.map((intercept) => {
    const { state, to } = intercept;
    return `${paint.green("Intercepting")} ${paint.bold(servicePortText(intercept))} → ${to}${stateSuffix(state)}`;
  });
  return [...callers.restarted.map((name) => `Restarted ${name}.`), ...headlines, ...detailLines(facts)];
}
