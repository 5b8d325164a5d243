// Works out what a requested preview link should do: which routing key it adds, and to which Service it sends requests.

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

/** The Service port and page that a link leads to, before they have been checked against the cluster. */
export interface LinkBackend {
  service: string;
  namespace: string;
  /** The port's number or name. It may be undefined if the Service has only one HTTP port. */
  port: string | undefined;
  path: string;
}

/**
 * Parses an endpoint's target URL. Throws unless it is an http:// URL of a Service. A host without a namespace is taken
 * to be in `defaultNamespace`.
 */
function backendOfEndpoint(endpoint: SandboxEndpoint, defaultNamespace: string, clusterDomain: string): LinkBackend {
  const { protocol, hostname, port, pathname, search, hash } = new URL(endpoint.target);
  if (protocol !== "http:") throw new UserError(`A link leads only to an http:// target, not to ${endpoint.target}.`);
  const [service = "", namespace = defaultNamespace, ...rest] = hostname.replace(/\.$/, "").split(".");
  if (!["", "svc", `svc.${clusterDomain}`].includes(rest.join("."))) {
    throw new UserError(`A link leads only to a Service, and ${hostname} names none.`);
  }
  return { service, namespace, port: port || "80", path: pathname + search + hash };
}

/**
 * Returns the link's Service, or throws if a link may not lead to it. It is called for each request, since Services
 * change.
 */
export function backendService(
  cache: ClusterCache,
  { service: name, namespace }: Pick<LinkBackend, "service" | "namespace">,
): Service {
  const service = cache.service(namespace, name);
  if (!service) throw cache.noSuchService({ namespace, service: name });
  if (roleOf(service)) throw new UserError(`The Service ${name} is devtunnel's own, so no link may lead to it.`);
  if (service.spec.type === "ExternalName") {
    throw new UserError(`The Service ${name} is an ExternalName, so no link may lead to it.`, {
      hint: "Name a Service that has pods.",
    });
  }
  return service;
}

/** Returns the number of the link's Service port. A port that does not look like HTTP must be named explicitly. */
export function backendPort(cache: ClusterCache, backend: LinkBackend): number {
  const port = chooseServicePort(backendService(cache, backend), backend.port);
  if (declaredProtocol(port) !== "other" || backend.port !== undefined) return port.port;
  throw new UserError(`Port ${port.port} of ${backend.service} does not look like plain HTTP.`, {
    hint: `If it is, add --port ${port.port}.`,
  });
}

/** Everything that is needed to create a link. `shows` is what the link previews, named as in the stored record. */
export interface LinkTarget {
  key: string;
  shows: StoredLink["shows"];
  backend: LinkBackend;
}

/** The facts about a sandbox or route group that are needed to create its links. */
export interface LinkSubject extends LinkSubjectRef {
  key: string;
  endpoints: SandboxEndpoint[];
  /** The namespace to assume for a Service that is named without one. */
  defaultNamespace: string;
}

/** How many characters of a laptop's identity are stored with a link. */
const IDENTITY_LENGTH = 16;

export function linkSubjectOf(
  subject: LinkSubjectRef,
  report: SandboxReport | RouteGroupReport,
  defaultNamespace: string,
): LinkSubject {
  const { routingKey, endpoints, status } = report;
  if (status.reason.startsWith("Delet")) throw new UserError(`The sandbox ${subject.name} is being deleted.`);
  return { ...subject, key: routingKey, endpoints, defaultNamespace };
}

/**
 * Chooses the target of a link to an intercept. `routes` are the intercepts of the laptop that has `identity`. The
 * requested Service need not be intercepted itself: it may be a frontend that passes the key on.
 */
export function interceptTarget(request: LinkRequest, identity: string, routes: AgentRoute[]): LinkTarget {
  const intercepts = routes.flatMap(({ spec }) =>
    request.key === undefined || spec.rule.key === request.key ? spec : [],
  );
  const namespace = request.namespace ?? request.defaultNamespace;
  const atService = intercepts.filter((spec) => spec.service === request.service && spec.namespace === namespace);
  const candidates = atService.length > 0 ? atService : intercepts;
  const [first] = candidates;
  if (!first) {
    throw new UserError(`You have no intercept${request.key ? ` with the key "${request.key}"` : ""} to show.`, {
      hint: "Start one with `devtunnel intercept SERVICE --to ADDRESS`, or name a --sandbox or --routegroup.",
    });
  }
  const keys = new Set(candidates.map(({ rule }) => rule.key));
  if (keys.size > 1) {
    throw new UserError(`Your intercepts have several keys: ${[...keys].join(", ")}.`, {
      hint: "Choose one with --key.",
    });
  }
  const services = new Set(candidates.map(({ service, namespace }) => `${service}.${namespace}`));
  if (request.service === undefined && services.size > 1) {
    throw new UserError(`You intercept several Services: ${[...services].join(", ")}.`, {
      hint: "Name the one that a browser should open: `devtunnel preview SERVICE`.",
    });
  }
  const isAtIntercept = request.service === undefined || atService.length > 0;
  const port = request.port ?? (isAtIntercept && candidates.length === 1 ? String(first.port) : undefined);
  const destination = request.service === undefined ? first : { service: request.service, namespace };
  return {
    key: first.rule.key,
    shows: { type: "intercept", laptop: identity.slice(0, IDENTITY_LENGTH) },
    backend: { service: destination.service, namespace: destination.namespace, port, path: request.path ?? "/" },
  };
}

export function endpointTarget(
  { type, name, key, defaultNamespace }: LinkSubject,
  endpoint: SandboxEndpoint,
  clusterDomain: string,
): LinkTarget {
  return {
    key,
    shows: { type, name, endpoint },
    backend: backendOfEndpoint(endpoint, defaultNamespace, clusterDomain),
  };
}

/** Returns the target of a link to a Service that the sandbox or route group does not declare as an endpoint. */
export function serviceTarget({ type, name, key, defaultNamespace }: LinkSubject, request: LinkRequest): LinkTarget {
  const { service, namespace = defaultNamespace, port, path = "/" } = request;
  if (service !== undefined) return { key, shows: { type, name }, backend: { service, namespace, port, path } };
  throw new UserError(`${name} declares no endpoints.`, {
    hint: `Name the Service that a browser should open: \`devtunnel preview SERVICE --${type} ${name}\`.`,
  });
}
