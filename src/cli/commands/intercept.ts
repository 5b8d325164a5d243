import { usageError } from "../../base/errors.ts";
import type { Intercepted, InterceptOrder, Summary } from "../../daemon/api.ts";
import { defaultStateDir } from "../../files/state-folder.ts";
import { type MatcherFlags, parseKey, parseMatchers } from "../../routing/parse.ts";
import type { Rule } from "../../routing/rule.ts";
import type { Via } from "../../tunnel/messages.ts";
import { parseService, type ServiceArgument } from "../arguments.ts";
import { assertMeant, findDaemon } from "../connection/attach.ts";
import { explainNames } from "../connection/local-names.ts";
import type { ConnectOptions, ConnectPlan, NewConnection } from "../connection/new-connection.ts";
import { stopDaemon } from "../connection/stop-daemon.ts";
import type { CallerFlags, Settled } from "../intercept/old-connections.ts";
import { parseTargets, type RemoteFlags, withCleanup } from "../intercept/remote-address.ts";
import { interruption, unlessAborted } from "../interruption.ts";
import { table } from "../output/plain-text.ts";
import { type Paint, print } from "../output/print.ts";
import { note, step, warn } from "../output/terminal.ts";
import { curlToTry, extrasOf, portOf } from "../output/wording.ts";
import { dropRootKeepingHelper } from "../root/privileges.ts";

interface Options extends ConnectOptions, MatcherFlags, CallerFlags, RemoteFlags {
  service: string;
  key?: string;
  mirror?: boolean;
  sandbox?: string;
  match: Rule["match"];
  all?: boolean;
  via?: Via;
  force?: boolean;
}

export async function run(options: Options): Promise<void> {
  if (options.mirror) return (await import("../intercept/mirror.ts")).mirror(options);
  if (options.sandbox !== undefined)
    throw usageError(
      "--sandbox goes with --mirror.",
      "To answer some of a sandbox's requests, use `devtunnel override`.",
    );
  const named = parseService(options.service, options.namespace);
  const ports = parseTargets(options);
  const key = options.key === undefined ? undefined : parseKey(options.key);
  const matchers = parseMatchers(options);
  const { match, all = false, via, force } = options;
  if (match === "all" && matchers.length === 0) {
    throw usageError("--match all needs matchers.", "Add some, such as --header; or use --all to take every request.");
  }

  const getHelper = await dropRootKeepingHelper(options.unprivileged);
  const signal = interruption();
  const running = await unlessAborted(findDaemon(), signal);
  if (running) await assertMeant(options, running.summary);
  const { daemon, summary, fresh } = running
    ? { ...running, fresh: false }
    : await connectFor(options, named, ports, { getHelper, signal });
  if (fresh) await explainNames(summary, getHelper, options);

  const rule = { key: key ?? summary.key, matchers, match, all };
  const order = { ...named, namespace: named.namespace ?? summary.namespace, via, force, rule, ports };
  try {
    // It loads the Kubernetes client, which may as well happen while the agent works.
    const oldConnections = import("../intercept/old-connections.ts");
    const attached = { daemon, summary };
    if (options.cleanup) order.ports = await withCleanup(attached, order.namespace, ports);
    if (options.restart) await (await oldConnections).assertRestartable(attached, order.namespace, signal);
    const intercept = (): Promise<Intercepted> => unlessAborted(daemon.call("intercept", order), signal);
    const diverted = await step(`Intercepting ${order.service}`, intercept);
    const undo = (): Promise<unknown> => daemon.call("leave", { service: order.service, namespace: order.namespace });
    const settled = await (await oldConnections).settleCallers(options, {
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
    // Hanging up is what withdraws the route. Another command may have begun to use the connection meanwhile.
    const unused = fresh && (await daemon.call("status", {}).catch(() => undefined))?.intercepts.length === 0;
    daemon.close();
    if (unused) await stopDaemon(defaultStateDir()).then(() => note("Disconnected again."));
    throw error;
  }
}

async function connectFor(
  options: Options,
  { service, namespace }: ServiceArgument,
  ports: InterceptOrder["ports"],
  plan: Pick<ConnectPlan, "getHelper" | "signal">,
): Promise<NewConnection> {
  const [{ chooseConnection }, { newConnection }, { checkService }] = await Promise.all([
    import("../connection/connection-choice.ts"),
    import("../connection/new-connection.ts"),
    import("../intercept/check-service.ts"),
  ]);
  // An agent usually serves only the connection's namespace, so that must be the Service's.
  const choice = await chooseConnection({ ...options, namespace });
  const asked = ports.flatMap(({ port }) => port ?? []);
  const check: ConnectPlan["check"] = ({ client, target }) =>
    checkService(client, { service, namespace: target.namespace }, asked);
  return newConnection(options, { ...plan, choice, check });
}

async function report(options: Options, done: Intercepted & Settled, { key }: Rule, summary: Summary): Promise<void> {
  const { intercepts, diversion, callers } = done;
  const idle = new Set(intercepts.filter(({ listening }) => !listening).map(({ to }) => to));
  const warnings = [
    ...done.warnings,
    ...[...idle].map((to) => `Nothing listens on ${to} yet. Your requests fail until your server runs there.`),
  ];
  const withCurl = intercepts.map((intercept) => ({ ...intercept, curl: curlToTry(intercept, done, summary) }));
  await print(options, { key, via: diversion.via, intercepts: withCurl, callers, warnings }, render);
  for (const warning of warnings) warn(warning);
}

function render(
  result: { key: string; intercepts: (Intercepted["intercepts"][0] & { curl: string | undefined })[] } & Pick<
    Settled,
    "callers"
  >,
  paint: Paint,
): string[] {
  const { key, intercepts, callers } = result;
  const extras = intercepts[0] ? extrasOf(intercepts[0].rule) : "";
  const facts = [
    ["Key", key],
    ...(extras ? [["Also", extras]] : []),
    ...intercepts.flatMap(({ curl }) => curl ?? []).map((curl, index) => [index === 0 ? "Try" : "", curl]),
  ];
  const headlines = intercepts.map((intercept) => {
    const { state, to } = intercept;
    return `${paint.green("Intercepting")} ${paint.bold(portOf(intercept))} → ${to}${state === "active" ? "" : ` (${state})`}`;
  });
  return [
    ...callers.restarted.map((name) => `Restarted ${name}.`),
    ...headlines,
    ...table(facts).map((line) => `  ${line}`),
  ];
}
