import type { Service } from "../../shared/kube/objects.ts";
import type { LinkRequest, LinkSubjectRef } from "../../shared/protocol/preview/calls.ts";
import type { StoredLink } from "../../shared/protocol/preview/record.ts";
import type { RouteGroupReport, SandboxReport } from "../../shared/protocol/sandbox/calls.ts";
import type { SandboxEndpoint } from "../../shared/protocol/sandbox/fields.ts";
import { roleOf } from "../../shared/resources/intercept/managed-objects.ts";
import { chooseServicePort, declaredProtocol } from "../../shared/resources/intercept/service-ports.ts";
import { UserError } from "../../shared/util/errors.ts";
import type { ClusterCache } from "../cluster-cache.ts";
import type { AgentRoute } from "../intercept/route.ts";

/** Where a link leads, before it is checked against the cluster. */
export interface LinkBackend {
  service: string;
  namespace: string;
  /** By number or name. Left out: the Service's only HTTP port. */
  port: string | undefined;
  path: string;
}

/** Throws for a target that is not plain HTTP at a Service. `home` is the namespace of a bare name. */
export function backendOfEndpoint(endpoint: SandboxEndpoint, home: string, clusterDomain: string): LinkBackend {
  const { protocol, hostname, port, pathname, search, hash } = new URL(endpoint.target);
  if (protocol !== "http:") throw new UserError(`A link leads only to an http:// target, not to ${endpoint.target}.`);
  const [service = "", namespace = home, ...rest] = hostname.replace(/\.$/, "").split(".");
  if (!["", "svc", `svc.${clusterDomain}`].includes(rest.join("."))) {
    throw new UserError(`A link leads only to a Service, and ${hostname} names none.`);
  }
  return { service, namespace, port: port || "80", path: pathname + search + hash };
}

/** Throws unless a link may lead to this Service. It is asked again for each request, since a Service can change. */
export function backendService(
  view: ClusterCache,
  { service: name, namespace }: Pick<LinkBackend, "service" | "namespace">,
): Service {
  const service = view.service(namespace, name);
  if (!service) throw view.noSuchService({ namespace, service: name });
  if (roleOf(service)) throw new UserError(`The Service ${name} is devtunnel's own, so no link may lead to it.`);
  if (service.spec.type === "ExternalName") {
    throw new UserError(`The Service ${name} is an ExternalName, so no link may lead to it.`, {
      hint: "Name a Service that has pods.",
    });
  }
  return service;
}

export function backendPort(view: ClusterCache, entry: LinkBackend): number {
  const port = chooseServicePort(backendService(view, entry), entry.port);
  if (declaredProtocol(port) !== "other" || entry.port !== undefined) return port.port;
  throw new UserError(`Port ${port.port} of ${entry.service} does not look like plain HTTP.`, {
    hint: `If it is, add --port ${port.port}.`,
  });
}

// What a `preview` command means: which key, and entering where.

export interface LinkTarget {
  key: string;
  shows: StoredLink["shows"];
  entry: LinkBackend;
}

/** A sandbox or route group, as far as its links need it. */
export interface LinkSubject extends LinkSubjectRef {
  key: string;
  endpoints: SandboxEndpoint[];
  /** The namespace of a Service that is named without one. */
  home: string;
}

const IDENTITY_LENGTH = 16;

export function linkSubjectOf(
  subject: LinkSubjectRef,
  report: SandboxReport | RouteGroupReport,
  home: string,
): LinkSubject {
  const { routingKey, endpoints, status } = report;
  if (status.reason.startsWith("Delet")) throw new UserError(`The sandbox ${subject.name} is being deleted.`);
  return { ...subject, key: routingKey, endpoints, home };
}

/** `routes` are the intercepts of the laptop with this identity. */
export function interceptTarget(order: LinkRequest, identity: string, routes: AgentRoute[]): LinkTarget {
  const held = routes.flatMap(({ spec }) => (order.key === undefined || spec.rule.key === order.key ? spec : []));
  const namespace = order.namespace ?? order.defaultNamespace;
  const entered = held.filter((spec) => spec.service === order.service && spec.namespace === namespace);
  const meant = entered.length > 0 ? entered : held;
  const [first] = meant;
  if (!first) {
    throw new UserError(`You have no intercept${order.key ? ` with the key "${order.key}"` : ""} to show.`, {
      hint: "Start one with `devtunnel intercept SERVICE --to ADDRESS`, or name a --sandbox or --routegroup.",
    });
  }
  const keys = new Set(meant.map(({ rule }) => rule.key));
  if (keys.size > 1) {
    throw new UserError(`Your intercepts have several keys: ${[...keys].join(", ")}.`, {
      hint: "Choose one with --key.",
    });
  }
  const services = new Set(meant.map(({ service, namespace }) => `${service}.${namespace}`));
  if (order.service === undefined && services.size > 1) {
    throw new UserError(`You intercept several Services: ${[...services].join(", ")}.`, {
      hint: "Name the one that a browser should open: `devtunnel preview SERVICE`.",
    });
  }
  const isAtIntercept = order.service === undefined || entered.length > 0;
  const port = order.port ?? (isAtIntercept && meant.length === 1 ? String(first.port) : undefined);
  const place = order.service === undefined ? first : { service: order.service, namespace };
  return {
    key: first.rule.key,
    shows: { type: "intercept", laptop: identity.slice(0, IDENTITY_LENGTH) },
    entry: { service: place.service, namespace: place.namespace, port, path: order.path ?? "/" },
  };
}

export function endpointTarget(
  { type, name, key, home }: LinkSubject,
  endpoint: SandboxEndpoint,
  clusterDomain: string,
): LinkTarget {
  return { key, shows: { type, name, endpoint }, entry: backendOfEndpoint(endpoint, home, clusterDomain) };
}

/** For a Service that is none of the declared endpoints. */
export function serviceTarget({ type, name, key, home }: LinkSubject, order: LinkRequest): LinkTarget {
  const { service, namespace = home, port, path = "/" } = order;
  if (service !== undefined) return { key, shows: { type, name }, entry: { service, namespace, port, path } };
  throw new UserError(`${name} declares no endpoints.`, {
    hint: `Name the Service that a browser should open: \`devtunnel preview SERVICE --${type} ${name}\`.`,
  });
}
