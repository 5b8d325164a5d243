import { PODS } from "../../shared/kube/objects.ts";
import type { SandboxReport, WorkloadReport } from "../../shared/protocol/sandbox/calls.ts";
import { FORK_LABEL, forkObjectName } from "../../shared/protocol/sandbox/names.ts";
import type { AppliedSandbox, SandboxRecord } from "../../shared/protocol/sandbox/record.ts";
import { type SandboxWorkload, workloadsOf } from "../../shared/protocol/sandbox/spec.ts";
import { newestPod, podProblem } from "../../shared/resources/workload/pod-status.ts";
import { isSamePort } from "../intercept/routes.ts";
import type { Laptop } from "../laptop.ts";
import { isBeingDeleted, isLeased, sandboxExpiry } from "./records.ts";
import { planSandboxRoutes } from "./route-plan.ts";
import { forkAddresses, type SandboxDependencies } from "./routing.ts";
import type { Sandbox } from "./sandbox.ts";

const WORKING_STATES = ["active", "unverified"];

export async function reportSandbox(
  host: SandboxDependencies,
  sandbox: Sandbox,
  record: SandboxRecord,
  reader: Laptop | undefined,
): Promise<SandboxReport> {
  const { name, routingKey, createdAt, applied, lease } = record;
  const isLive = applied !== undefined && !isBeingDeleted(record);
  const workloads = isLive
    ? await Promise.all(workloadsOf(applied.spec).map((each) => reportWorkload(host, sandbox, applied, each)))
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

function transitionalStatus({ teardown: remainder }: Sandbox, record: SandboxRecord): SandboxReport["status"] {
  if (isLeased(record)) return { ready: false, reason: "Applying", message: `${record.lease?.holder} is applying it.` };
  return { ready: false, reason: remainder?.isStuck ? "DeleteFailed" : "Deleting", message: remainder?.text ?? "" };
}

async function reportWorkload(
  host: SandboxDependencies,
  { name: sandbox, routing: placement }: Sandbox,
  applied: AppliedSandbox,
  workload: SandboxWorkload,
): Promise<WorkloadReport> {
  const { name, type, of } = workload;
  const plan = planSandboxRoutes(applied, of.namespace, host.diversions.cache.services(of.namespace));
  const problems = type === "fork" ? await forkProblems(host, sandbox, workload) : [];
  const routes = plan.routes
    .filter((planned) => planned.workload.name === name)
    .map((planned) => {
      const { service, namespace, port, targetPort } = planned;
      const route = placement.routes.find(({ spec }) => isSamePort(spec, planned));
      const refusal = placement.problemOf(planned);
      const { to, state, reason, matched } = route
        ? host.intercepts.report(route, undefined)
        : { to: "", state: refusal ? "failed" : "pending", reason: refusal, matched: 0 };
      if (state === "offline") problems.push(`${applied.appliedBy} is not connected, so the pods answer for ${name}.`);
      else if (!WORKING_STATES.includes(state)) problems.push(reason ?? `${service} is not diverted yet.`);
      return { service, namespace, port, targetPort, to, state, matched };
    });
  return { name, type, of, problem: problems[0], routes };
}

async function forkProblems(
  { context: setting, diversions }: SandboxDependencies,
  sandbox: string,
  { name, of }: SandboxWorkload,
): Promise<string[]> {
  const fork = forkObjectName(sandbox, name);
  if (forkAddresses(diversions.cache, of.namespace, fork).length > 0) return [];
  const pod = newestPod(await setting.cluster.list(PODS, { namespace: of.namespace, labels: { [FORK_LABEL]: fork } }));
  const why = pod ? (podProblem(pod)?.text ?? "its pod is starting, or fails its readiness probe") : "it has no pod";
  return [`The fork ${name} is not ready: ${why}.`];
}
