// A workload without a Service can be intercepted too, as `deployment/worker`. The tunnel's messages name a Service, and
// an older CLI rejects a list of routes in which a name has a slash. So on the wire that workload is the Service
// `deployment--worker`, which the agent resolves when no real Service has that name.

export const WORKLOAD_KINDS = ["deployment", "statefulset", "daemonset"] as const;

interface WorkloadName {
  kind: (typeof WORKLOAD_KINDS)[number];
  name: string;
}

export function serviceNameOfWorkload({ kind, name }: WorkloadName): string {
  return `${kind}--${name}`;
}

export function workloadOfServiceName(service: string): WorkloadName | undefined {
  const kind = WORKLOAD_KINDS.find((each) => service.startsWith(`${each}--`));
  return kind && { kind, name: service.slice(kind.length + 2) };
}

/** Returns the name as people write it: `deployment/worker` for a workload, and a Service's name as it is. */
export function displayName(service: string): string {
  const workload = workloadOfServiceName(service);
  return workload ? `${workload.kind}/${workload.name}` : service;
}
