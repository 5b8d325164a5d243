// The checks before a tap is added: which ports it goes on, and whether it conflicts with a route or another tap.
import type { Service } from "../../shared/kube/objects.ts";
import { describeRuleConflict } from "../../shared/net/routing/matcher.ts";
import type { TapKind, TapRequest } from "../../shared/protocol/traffic/taps.ts";
import { chooseServicePort, declaredProtocol } from "../../shared/resources/intercept/service-ports.ts";
import { UserError } from "../../shared/util/errors.ts";
import { suggest } from "../../shared/util/suggest.ts";
import { type AgentRoute, isSamePort, type ServicePortRef } from "../intercept/route.ts";
import type { Tap } from "./tap.ts";

export function portsToTap(
  service: Service,
  namedPort: string | undefined,
  kind: TapKind,
  force: boolean,
): ServicePortRef[] {
  const { name, namespace } = service.metadata;
  const tapsEveryPort = namedPort === undefined && (kind === "record" || kind === "trace");
  const tcp = tapsEveryPort
    ? service.spec.ports.filter(({ protocol }) => protocol === "TCP")
    : [chooseServicePort(service, namedPort)];
  const http = tcp.filter((port) => force || declaredProtocol(port) !== "other");
  // A trace names a port only because somebody else has a route or tap there. Such a port must not make it fail.
  if (http.length > 0 || (kind === "trace" && !tapsEveryPort))
    return http.map(({ port }) => ({ namespace, service: name, port }));
  const what = tapsEveryPort ? `No port of ${name} looks` : `Port ${tcp[0]?.port} of ${name} does not look`;
  throw new UserError(`${what} like plain HTTP or gRPC, so its requests cannot be read.`, {
    hint: "Add --force if it does speak one of them.",
  });
}

/**
 * Returns the sandbox's routing key. Throws unless the sandbox has a route for this workload and port. `routes` are the
 * routes that the session may see.
 */
export function requireSandboxKey(
  { name, workload, port }: NonNullable<TapRequest["sandbox"]>,
  routes: AgentRoute[],
): string {
  const specs = routes.map(({ spec }) => spec);
  const own = specs.filter(({ sandbox }) => sandbox === name);
  if (!own[0]) {
    const hint = suggest(name, distinct(specs.map(({ sandbox }) => sandbox))) ?? "See `devtunnel sandbox list`.";
    throw new UserError(`There is no sandbox "${name}" with routes.`, { hint });
  }
  const matching = own.filter((spec) => spec.workload === (workload ?? spec.workload));
  if (matching.length === 0) {
    const hint = suggest(workload ?? "", distinct(own.map((spec) => spec.workload)));
    throw new UserError(`The sandbox ${name} has no workload "${workload}" with routes.`, { hint });
  }
  if (port !== undefined && !matching.some((spec) => spec.workloadPort === port || spec.port === port)) {
    const hint = `Name a port of the workload: ${distinct(matching.map((spec) => spec.workloadPort)).join(", ")}.`;
    throw new UserError(`The sandbox ${name} sends nothing to port ${port}.`, { hint });
  }
  return own[0].rule.key;
}

/** An override goes to one local address, so its routes must all lead to one port of one workload. */
export function assertOneTarget(routes: AgentRoute[]): void {
  const targets = distinct(
    routes.map(({ spec }) => `--workload ${spec.workload} --workload-port ${spec.workloadPort}`),
  );
  if (targets.length < 2) return;
  throw new UserError("That sandbox has several ports to override.", { hint: `Choose one: ${targets.join(", or ")}.` });
}

/**
 * Returns the laptop's own taps that the new tap replaces. Throws if the new tap would take requests that belong to
 * another route or override.
 */
export function tapsReplacedBy(tap: Tap, ports: ServicePortRef[], taps: Tap[], routes: readonly AgentRoute[]): Tap[] {
  const { id, kind, rule } = tap.request;
  const sharedPort = (others: ServicePortRef[]): ServicePortRef | undefined =>
    others.find((other) => ports.some((port) => isSamePort(port, other)));
  const conflict = (name: string, what: string, { service, port }: ServicePortRef): UserError =>
    new UserError(`${name} already holds ${what} on ${service}:${port}.`, {
      hint: "Match something else; `devtunnel list` shows who holds what.",
    });

  for (const { spec } of kind === "override" ? routes : []) {
    const isOthers = spec.holder !== tap.laptop && spec.sandbox === undefined && spec.rule.key === rule.key;
    if (isOthers && sharedPort([spec])) throw conflict(spec.holder.name, `the key "${rule.key}"`, spec);
  }
  return taps.filter((other) => {
    const isOwn = other.laptop === tap.laptop;
    if (isOwn && other.request.id === id) return true;
    const hasLocalServer = kind === "mirror" || kind === "override";
    const port = hasLocalServer && other.request.kind === kind && sharedPort(other.currentPorts(routes));
    if (!port) return false;
    if (isOwn && other.request.rule.key === rule.key) return true;
    const what = kind === "override" && !(isOwn && !other.isLive) && describeRuleConflict(rule, other.request.rule);
    if (what) throw conflict(`An override of ${other.laptop.name}`, what, port);
    return false;
  });
}

function distinct<T>(values: (T | undefined)[]): T[] {
  return [...new Set(values)].filter((value) => value !== undefined);
}
