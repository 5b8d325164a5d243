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
import { UserError } from "../../shared/util/errors.ts";
import { unsupportedServiceIssue } from "../intercept/preflight-issues.ts";
import { isSamePort, type ServicePortRef } from "../intercept/routes.ts";

// Which Service ports a sandbox takes keyed requests from. It follows from the workloads' labels and the Services as
// they are now, so a Service that is created later joins in.

export interface PlannedRoute extends ServicePortRef {
  workload: SandboxWorkload;
  portName: string | undefined;
  targetPort: number;
  revision: string | undefined;
  /** Of a `local` workload. */
  mapping?: LocalWorkloadSpec["mappings"][number] | undefined;
}

export interface SandboxRoutePlan {
  routes: PlannedRoute[];
  /** What an apply must not go ahead with. */
  errors: UserError[];
  warnings: string[];
}

interface Candidate extends PlannedRoute {
  isHttp: boolean;
}

type PlanInput = Pick<AppliedSandbox, "spec" | "shapes" | "force">;

const declaredSpecs = new WeakMap<Service, ServiceRouting | undefined>();

/** `services` are those of `namespace`. */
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
      const rival = plan.routes.find((each) => isSamePort(each, route));
      if (!rival) plan.routes.push(route);
      else plan.errors.push(portConflictError(rival, route));
    }
  }
  return plan;
}

/** The Services whose own selector matches these labels, whether or not they are diverted now. */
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
    } catch {
      // Its selector cannot be known, and it cannot be diverted either.
      declaredSpecs.set(service, undefined);
    }
  }
  return declaredSpecs.get(service);
}

function servicePortsOf(
  workload: SandboxWorkload,
  shape: WorkloadShape,
  services: Service[],
  warnings: string[],
): Candidate[] {
  return servicesSelecting(shape.labels, services).flatMap(([service, spec]) => {
    const { name, namespace } = service.metadata;
    const obstacle = unsupportedServiceIssue(service, spec);
    if (obstacle) warnings.push(`${obstacle.message} Its callers never reach ${workload.name}.`);
    const candidate = (each: ServicePort): Candidate[] => {
      const { port, targetPort: target = port } = each;
      const targetPort = typeof target === "number" ? target : shape.ports[target];
      if (typeof targetPort !== "number" || each.protocol !== "TCP") return [];
      const isHttp = declaredProtocol(each) !== "other";
      return [
        { workload, namespace, service: name, port, portName: each.name, targetPort, revision: shape.revision, isHttp },
      ];
    };
    return obstacle ? [] : spec.ports.flatMap(candidate);
  });
}

/** A mapping names the workload's port, or else a Service's. */
function routesForMapping(
  { name, of }: SandboxWorkload,
  mapping: LocalWorkloadSpec["mappings"][number],
  ports: Candidate[],
  force: boolean,
  refusals: UserError[],
): PlannedRoute[] {
  const { port } = mapping;
  const refuse = (why: string, hint: string): [] => {
    refusals.push(new UserError(`Cannot map port ${port} of ${name}: ${why}.`, { hint }));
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
  return new UserError(`${who} would both answer ${service}:${port}.`, { hint: "Keep one of them in this sandbox." });
}
