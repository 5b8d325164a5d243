import type { Service } from "../../shared/kube/objects.ts";
import type { SandboxEndpoint } from "../../shared/protocol/sandbox/fields.ts";
import { roleOf } from "../../shared/resources/intercept/managed-objects.ts";
import { chooseServicePort, declaredProtocol } from "../../shared/resources/intercept/service-ports.ts";
import { UserError } from "../../shared/util/errors.ts";
import type { ClusterCache } from "../cluster-cache.ts";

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
