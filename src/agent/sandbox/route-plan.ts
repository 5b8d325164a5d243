import type { Service, ServicePort } from "../../shared/kube/objects.ts";
import type { AppliedSandbox, WorkloadShape } from "../../shared/protocol/sandbox/record.ts";
import {
  describeWorkload,
  type LocalWorkloadSpec,
  type SandboxWorkload,
  workloadsOf,
} from "../../shared/protocol/sandbox/spec.ts";
import { declaredProtocol } from "../../shared/resources/intercept/service-ports.ts";
import { UserError } from "../../shared/util/errors.ts";
import { routersOnlyIssue, unsupportedServiceIssue } from "../intercept/preflight-issues.ts";
import { isSamePort, type ServicePortRef } from "../intercept/route.ts";
import { servicesSelecting } from "../intercept/selecting-services.ts";

export interface PlannedRoute extends ServicePortRef {
  workload: SandboxWorkload;
  portName: string | undefined;
  targetPort: number;
  revision: string | undefined;
  /** The port mapping that the route serves. Only routes of `local` workloads have one. */
  mapping?: LocalWorkloadSpec["mappings"][number] | undefined;
}

export interface SandboxRoutePlan {
  routes: PlannedRoute[];
  /** Problems that make an apply fail. When reconciling, the agent ignores them and uses the routes that remain. */
  errors: UserError[];
  warnings: string[];
}

interface Candidate extends PlannedRoute {
  isHttp: boolean;
}

type PlanInput = Pick<AppliedSandbox, "spec" | "shapes" | "force" | "via">;

/** Plans the sandbox's routes in one namespace. `services` must be the Services of that namespace. */
export function planSandboxRoutes(
  { spec, shapes, force, via }: PlanInput,
  namespace: string,
  services: Service[],
): SandboxRoutePlan {
  const plan: SandboxRoutePlan = { routes: [], errors: [], warnings: [] };
  for (const workload of workloadsOf(spec)) {
    const shape = shapes[workload.name];
    if (workload.of.namespace !== namespace || !shape) continue;
    const ports = servicePortsOf(workload, shape, services, via, plan.warnings);
    const mappings = workload.type === "local" ? spec.local[workload.specPath[1]]?.mappings : undefined;
    const chosen = mappings
      ? mappings.flatMap((mapping) => routesForMapping(workload, mapping, ports, force, plan.errors))
      : ports.filter(({ isHttp }) => isHttp || force);
    if (chosen.length === 0 && !mappings) {
      plan.warnings.push(
        `No Service has an HTTP port for ${describeWorkload(workload.of)}, so the key sends it nothing.`,
      );
    }
    for (const route of chosen) {
      const conflicting = plan.routes.find((each) => isSamePort(each, route));
      if (!conflicting) plan.routes.push(route);
      else plan.errors.push(portConflictError(conflicting, route));
    }
  }
  return plan;
}

/** Returns the TCP Service ports that lead to the workload. It warns of Services that cannot be diverted. */
function servicePortsOf(
  workload: SandboxWorkload,
  shape: WorkloadShape,
  services: Service[],
  via: string | undefined,
  warnings: string[],
): Candidate[] {
  return servicesSelecting(shape.labels, services).flatMap(([service, spec]) => {
    const { name, namespace } = service.metadata;
    const issue = unsupportedServiceIssue(service, spec);
    if (issue) warnings.push(`${issue.message} Its callers never reach ${workload.name}.`);
    // Without `--via pod`, routers are not certain, and such a Service would fail the whole apply where there are none.
    const needsRouters = !issue && via !== "pod" && routersOnlyIssue(service, spec);
    if (needsRouters)
      warnings.push(`${needsRouters.message} To be sure that its callers reach ${workload.name}, add --via pod.`);
    const candidate = (each: ServicePort): Candidate[] => {
      const { port, targetPort: target = port } = each;
      const targetPort = typeof target === "number" ? target : shape.ports[target];
      if (typeof targetPort !== "number" || each.protocol !== "TCP") return [];
      const isHttp = declaredProtocol(each) !== "other";
      return [
        { workload, namespace, service: name, port, portName: each.name, targetPort, revision: shape.revision, isHttp },
      ];
    };
    return issue || needsRouters ? [] : spec.ports.flatMap(candidate);
  });
}

/**
 * Returns the routes for one mapping of a `local` workload, or adds to `errors`. The mapping's port is taken as a port
 * of the workload if a Service leads to that, and otherwise as a port of a Service.
 */
function routesForMapping(
  { name, of }: SandboxWorkload,
  mapping: LocalWorkloadSpec["mappings"][number],
  ports: Candidate[],
  force: boolean,
  errors: UserError[],
): PlannedRoute[] {
  const { port } = mapping;
  const refuse = (why: string, hint: string): [] => {
    errors.push(new UserError(`Cannot map port ${port} of ${name}: ${why}.`, { hint }));
    return [];
  };
  const targetsOf = (some: Candidate[]): number[] => [...new Set(some.map(({ targetPort }) => targetPort))];
  const own = ports.filter(({ targetPort }) => targetPort === port);
  const [target, ...others] = targetsOf(own.length > 0 ? own : ports.filter((each) => each.port === port));
  if (ports.length === 0) return refuse(`no Service leads to ${describeWorkload(of)}`, "Give it a Service first.");
  if (target === undefined || others.length > 0) {
    const why = target === undefined ? "no Service leads to it" : "Services send it to different ports";
    return refuse(why, `Name a port of the workload: ${targetsOf(ports).join(", ")}.`);
  }
  const found = ports.filter(({ targetPort, isHttp }) => targetPort === target && (isHttp || force));
  if (found.length > 0) return found.map((route) => ({ ...route, mapping }));
  return refuse(
    "it does not look like plain HTTP, so no key can be read from it",
    "Add --force if it does speak HTTP.",
  );
}

function portConflictError(first: PlannedRoute, { workload, service, port }: PlannedRoute): UserError {
  const who =
    first.workload === workload ? `Two mappings of ${workload.name}` : `${first.workload.name} and ${workload.name}`;
  return new UserError(`${who} would both get the requests for ${service}:${port}.`, {
    hint: "Keep one of them in this sandbox.",
  });
}
