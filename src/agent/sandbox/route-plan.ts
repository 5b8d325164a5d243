import { matchesLabelQuery } from "../../shared/kube/labels.ts";
import type { Service, ServicePort } from "../../shared/kube/objects.ts";
import type { AppliedSandbox, WorkloadShape } from "../../shared/protocol/sandbox/record.ts";
import {
  describeWorkload,
  type LocalWorkloadSpec,
  type SandboxWorkload,
  workloadsOf,
} from "../../shared/protocol/sandbox/spec.ts";
import { roleOf } from "../../shared/resources/intercept/managed-objects.ts";
import { declaredProtocol } from "../../shared/resources/intercept/service-ports.ts";
import { declaredSpec, type ServiceRouting } from "../../shared/resources/intercept/service-spec.ts";
import { readUndoRecord } from "../../shared/resources/intercept/undo-record.ts";
// Decides on which Service ports a sandbox needs routes. The plan is computed from the workloads' labels and the
// current Services, so a Service that is created after the sandbox gets a route too.
import { logIgnored } from "../../shared/util/debug-log.ts";
import { UserError } from "../../shared/util/errors.ts";
import { unsupportedServiceIssue } from "../intercept/preflight-issues.ts";
import { isSamePort, type ServicePortRef } from "../intercept/route.ts";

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

type PlanInput = Pick<AppliedSandbox, "spec" | "shapes" | "force">;

const declaredSpecs = new WeakMap<Service, ServiceRouting | undefined>();

/** Plans the sandbox's routes in one namespace. `services` must be the Services of that namespace. */
export function planSandboxRoutes(
  { spec, shapes, force }: PlanInput,
  namespace: string,
  services: Service[],
): SandboxRoutePlan {
  const plan: SandboxRoutePlan = { routes: [], errors: [], warnings: [] };
  for (const workload of workloadsOf(spec)) {
    const shape = shapes[workload.name];
    if (workload.of.namespace !== namespace || !shape) continue;
    const ports = servicePortsOf(workload, shape, services, plan.warnings);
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

/** Returns the Services that select these labels. For a diverted Service, its original selector counts. */
export function servicesSelecting(labels: Record<string, string>, services: Service[]): [Service, ServiceRouting][] {
  return services.flatMap((service): [Service, ServiceRouting][] => {
    const spec = roleOf(service) ? undefined : cachedDeclaredSpec(service);
    const selects = spec && matchesLabelQuery(spec.selector, labels) && Object.keys(spec.selector).length > 0;
    return selects ? [[service, spec]] : [];
  });
}

function cachedDeclaredSpec(service: Service): ServiceRouting | undefined {
  if (!declaredSpecs.has(service)) {
    try {
      declaredSpecs.set(service, declaredSpec(service, readUndoRecord(service)));
    } catch (error) {
      // The undo record is unreadable, so the original selector is unknown, and the Service cannot be diverted either.
      logIgnored("reading the undo record of a Service", error);
      declaredSpecs.set(service, undefined);
    }
  }
  return declaredSpecs.get(service);
}

/** Returns the TCP Service ports that lead to the workload. It warns of Services that cannot be diverted. */
function servicePortsOf(
  workload: SandboxWorkload,
  shape: WorkloadShape,
  services: Service[],
  warnings: string[],
): Candidate[] {
  return servicesSelecting(shape.labels, services).flatMap(([service, spec]) => {
    const { name, namespace } = service.metadata;
    const issue = unsupportedServiceIssue(service, spec);
    if (issue) warnings.push(`${issue.message} Its callers never reach ${workload.name}.`);
    const candidate = (each: ServicePort): Candidate[] => {
      const { port, targetPort: target = port } = each;
      const targetPort = typeof target === "number" ? target : shape.ports[target];
      if (typeof targetPort !== "number" || each.protocol !== "TCP") return [];
      const isHttp = declaredProtocol(each) !== "other";
      return [
        { workload, namespace, service: name, port, portName: each.name, targetPort, revision: shape.revision, isHttp },
      ];
    };
    return issue ? [] : spec.ports.flatMap(candidate);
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
