// Builds the status report of a sandbox, which `sandbox get` and `sandbox list` print.
import { PODS } from "../../shared/kube/objects.ts";
import type { SandboxReport, WorkloadReport } from "../../shared/protocol/sandbox/calls.ts";
import { FORK_LABEL, forkObjectName } from "../../shared/protocol/sandbox/names.ts";
import type { AppliedSandbox, SandboxRecord } from "../../shared/protocol/sandbox/record.ts";
import { type SandboxWorkload, workloadsOf } from "../../shared/protocol/sandbox/spec.ts";
import { newestPod, podProblem } from "../../shared/resources/workload/pod-status.ts";
import { isSamePort } from "../intercept/route.ts";
import type { Laptop } from "../laptop.ts";
import { isBeingDeleted, isLeased, sandboxExpiry } from "./records.ts";
import { planSandboxRoutes } from "./route-plan.ts";
import { forkAddresses, type SandboxDependencies } from "./routing.ts";
import type { Sandbox } from "./sandbox.ts";

const WORKING_STATES = ["active", "unverified"];

/** `reader` is the laptop that makes the call. It decides the report's `mine` field. */
export async function reportSandbox(
  deps: SandboxDependencies,
  sandbox: Sandbox,
  record: SandboxRecord,
  reader: Laptop | undefined,
): Promise<SandboxReport> {
  const { name, routingKey, createdAt, applied, lease } = record;
  const isLive = applied !== undefined && !isBeingDeleted(record);
  const workloads = isLive
    ? await Promise.all(workloadsOf(applied.spec).map((each) => reportWorkload(deps, sandbox, applied, each)))
    : [];
  return {
    name,
    routingKey,
    createdAt,
    updatedAt: applied?.updatedAt ?? createdAt,
    expiresAt: sandboxExpiry(record)?.toISOString(),
    appliedBy: applied?.appliedBy ?? lease?.holder ?? "",
    spec: applied?.spec ?? {},
    endpoints: applied?.spec.defaultRouteGroup?.endpoints ?? [],
    status: isLive ? liveStatus(workloads) : transitionalStatus(sandbox, record),
    mine: reader !== undefined && applied?.laptop === reader.identity,
    workloads,
    resources: applied?.resources ?? [],
  };
}

function liveStatus(workloads: WorkloadReport[]): SandboxReport["status"] {
  const message = workloads.find(({ problem }) => problem)?.problem;
  return message ? { ready: false, reason: "NotReady", message } : { ready: true, reason: "Ready", message: "" };
}

/** The status of a sandbox that has not been committed yet, or is being deleted. */
function transitionalStatus({ teardown }: Sandbox, record: SandboxRecord): SandboxReport["status"] {
  if (isLeased(record)) return { ready: false, reason: "Applying", message: `${record.lease?.holder} is applying it.` };
  return { ready: false, reason: teardown?.isStuck ? "DeleteFailed" : "Deleting", message: teardown?.text ?? "" };
}

async function reportWorkload(
  deps: SandboxDependencies,
  { name: sandbox, routing }: Sandbox,
  applied: AppliedSandbox,
  workload: SandboxWorkload,
): Promise<WorkloadReport> {
  const { name, type, of } = workload;
  const plan = planSandboxRoutes(applied, of.namespace, deps.diversions.cache.services(of.namespace));
  const problems = type === "fork" ? await forkProblems(deps, sandbox, workload) : [];
  const routes = plan.routes
    .filter((planned) => planned.workload.name === name)
    .map((planned) => {
      const { service, namespace, port, targetPort } = planned;
      const route = routing.routes.find(({ spec }) => isSamePort(spec, planned));
      const routeProblem = routing.problemOf(planned);
      const { to, state, reason, matched } = route
        ? deps.intercepts.report(route, undefined)
        : { to: "", state: routeProblem ? "failed" : "pending", reason: routeProblem, matched: 0 };
      if (state === "offline")
        problems.push(`${applied.appliedBy} is not connected, so the pods get the requests for ${name}.`);
      else if (!WORKING_STATES.includes(state)) problems.push(reason ?? `${service} is not diverted yet.`);
      return { service, namespace, port, targetPort, to, state, matched };
    });
  return { name, type, of, problem: problems[0], routes };
}

async function forkProblems(
  { context, diversions }: SandboxDependencies,
  sandbox: string,
  { name, of }: SandboxWorkload,
): Promise<string[]> {
  const fork = forkObjectName(sandbox, name);
  if (forkAddresses(diversions.cache, of.namespace, fork).length > 0) return [];
  const pod = newestPod(await context.cluster.list(PODS, { namespace: of.namespace, labels: { [FORK_LABEL]: fork } }));
  const why = pod ? (podProblem(pod)?.text ?? "its pod is starting, or fails its readiness probe") : "it has no pod";
  return [`The fork ${name} is not ready: ${why}.`];
}
