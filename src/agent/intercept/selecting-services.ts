// Finds the Services that lead to a pod.
import { matchesLabelQuery } from "../../shared/kube/labels.ts";
import type { Pod, Service } from "../../shared/kube/objects.ts";
import { roleOf } from "../../shared/resources/intercept/managed-objects.ts";
import { declaredSpec, type ServiceRouting } from "../../shared/resources/intercept/service-spec.ts";
import { readUndoRecord } from "../../shared/resources/intercept/undo-record.ts";
import { logIgnored } from "../../shared/util/debug-log.ts";

const declaredSpecs = new WeakMap<Service, ServiceRouting | undefined>();

/** Returns the Services that select these labels. For a diverted Service, its original selector counts. */
export function servicesSelecting(labels: Record<string, string>, services: Service[]): [Service, ServiceRouting][] {
  return services.flatMap((service): [Service, ServiceRouting][] => {
    const spec = roleOf(service) ? undefined : cachedDeclaredSpec(service);
    const selects = spec && matchesLabelQuery(spec.selector, labels) && Object.keys(spec.selector).length > 0;
    return selects ? [[service, spec]] : [];
  });
}

/** Returns the Services that select at least one of these pods. */
export function servicesOfPods(pods: Pod[], services: Service[]): Service[] {
  return [
    ...new Set(pods.flatMap(({ metadata }) => servicesSelecting(metadata.labels, services).map(([each]) => each))),
  ];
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
