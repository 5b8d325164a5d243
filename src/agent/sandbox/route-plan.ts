import { matchesQuery } from "../../shared/kube/labels.ts";
import type { Service, ServicePort } from "../../shared/kube/objects.ts";
import type { Applied, Shape } from "../../shared/protocol/sandbox/record.ts";
import { describeWorkload, type Local, type NamedWorkload, workloadsOf } from "../../shared/protocol/sandbox/spec.ts";
import { roleOf } from "../../shared/resources/intercept/companions.ts";
import { protocolOf } from "../../shared/resources/intercept/service-ports.ts";
import { declaredSpec, type Spec } from "../../shared/resources/intercept/service-spec.ts";
import { readUndoRecord } from "../../shared/resources/intercept/undo-record.ts";
import { UserError } from "../../shared/util/errors.ts";
import { wrongKind } from "../intercept/obstacles.ts";
import { isSamePort, type PortName } from "../intercept/routes.ts";

// Which Service ports a sandbox takes keyed requests from. It follows from the workloads' labels and the Services as
// they are now, so a Service that is created later joins in.

export interface PlannedRoute extends PortName {
  workload: NamedWorkload;
  portName: string | undefined;
  targetPort: number;
  revision: string | undefined;
  /** Of a `local` workload. */
  mapping?: Local["mappings"][number] | undefined;
}

export interface RoutePlan {
  routes: PlannedRoute[];
  /** What an apply must not go ahead with. */
  refusals: UserError[];
  warnings: string[];
}

interface Candidate extends PlannedRoute {
  isHttp: boolean;
}

type Wanted = Pick<Applied, "spec" | "shapes" | "force">;

const declaredSpecs = new WeakMap<Service, Spec | undefined>();

/** `services` are those of `namespace`. */
export function planRoutes({ spec, shapes, force }: Wanted, namespace: string, services: Service[]): RoutePlan {
  const plan: RoutePlan = { routes: [], refusals: [], warnings: [] };
  for (const workload of workloadsOf(spec)) {
    const shape = shapes[workload.name];
    if (workload.of.namespace !== namespace || !shape) continue;
    const ports = portsBehind(workload, shape, services, plan.warnings);
    const mappings = workload.type === "local" ? spec.local[workload.keys[1]]?.mappings : undefined;
    const chosen = mappings
      ? mappings.flatMap((mapping) => mapped(workload, mapping, ports, force, plan.refusals))
      : ports.filter(({ isHttp }) => isHttp || force);
    if (chosen.length === 0 && !mappings) {
      plan.warnings.push(
        `No Service has an HTTP port for ${describeWorkload(workload.of)}, so the key sends it nothing.`,
      );
    }
    for (const route of chosen) {
      const rival = plan.routes.find((each) => isSamePort(each, route));
      if (!rival) plan.routes.push(route);
      else plan.refusals.push(sharedPort(rival, route));
    }
  }
  return plan;
}

/** The Services whose own selector matches these labels, whether or not they are diverted now. */
export function selecting(labels: Record<string, string>, services: Service[]): [Service, Spec][] {
  return services.flatMap((service): [Service, Spec][] => {
    const spec = roleOf(service) ? undefined : declared(service);
    const selects = spec && matchesQuery(spec.selector, labels) && Object.keys(spec.selector).length > 0;
    return selects ? [[service, spec]] : [];
  });
}

function declared(service: Service): Spec | undefined {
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

function portsBehind(workload: NamedWorkload, shape: Shape, services: Service[], warnings: string[]): Candidate[] {
  return selecting(shape.labels, services).flatMap(([service, spec]) => {
    const { name, namespace } = service.metadata;
    const obstacle = wrongKind(service, spec);
    if (obstacle) warnings.push(`${obstacle.message} Its callers never reach ${workload.name}.`);
    const candidate = (each: ServicePort): Candidate[] => {
      const { port, targetPort: target = port } = each;
      const targetPort = typeof target === "number" ? target : shape.ports[target];
      if (typeof targetPort !== "number" || each.protocol !== "TCP") return [];
      const isHttp = protocolOf(each) !== "other";
      return [
        { workload, namespace, service: name, port, portName: each.name, targetPort, revision: shape.revision, isHttp },
      ];
    };
    return obstacle ? [] : spec.ports.flatMap(candidate);
  });
}

/** A mapping names the workload's port, or else a Service's. */
function mapped(
  { name, of }: NamedWorkload,
  mapping: Local["mappings"][number],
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

function sharedPort(first: PlannedRoute, { workload, service, port }: PlannedRoute): UserError {
  const who =
    first.workload === workload ? `Two mappings of ${workload.name}` : `${first.workload.name} and ${workload.name}`;
  return new UserError(`${who} would both answer ${service}:${port}.`, { hint: "Keep one of them in this sandbox." });
}
