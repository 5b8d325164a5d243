import type { Service } from "../../../shared/kube/objects.ts";
import { isAgentEndpoint } from "../../../shared/resources/intercept/managed-objects.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { pause } from "../../../shared/util/async.ts";
import type { AgentContext } from "../../setting.ts";
import type { ServiceBackends } from "../backends.ts";
import type { ServiceListeners } from "../service-listeners.ts";
import type { VerifyOptions, VerifyResult } from "../strategies/strategy.ts";
import { probesArrive } from "./probe.ts";

interface Verification extends VerifyOptions {
  setting: AgentContext;
  backends: ServiceBackends;
  front: ServiceListeners;
  service(): Service | undefined;
  undoneAt(): number;
}

/** Whether this agent pod is the Service's only ready endpoint. */
export function isOnlyReadyEndpoint(backends: ServiceBackends, { pod }: AgentContext): boolean {
  const others = backends.selectedEndpoints().filter((endpoint) => !isAgentEndpoint(endpoint));
  const ready = [...others, ...backends.agents()].filter(({ conditions }) => conditions.ready !== false);
  return ready.length > 0 && ready.every(({ targetRef }) => targetRef?.name === pod.name);
}

/** Waits until callers arrive at the agent. Resolves to nothing if that stops being wanted, or else to why they do not. */
export async function verifyDiversion(check: Verification): Promise<VerifyResult> {
  const { setting, backends, front } = check;
  const { network, timing } = setting;
  const seenBefore = front.seen();
  const deadline = performance.now() + timing.probeMs;
  let isOurs = false;
  while (performance.now() < deadline) {
    if (!check.isWanted()) return undefined;
    const spec = check.service()?.spec;
    const port = spec?.ports.find(({ protocol }) => protocol === "TCP")?.port;
    isOurs = isOnlyReadyEndpoint(backends, setting);
    // Just after a restore, probes may arrive by the old rules, which kube-proxy is about to take away.
    const isSettled = performance.now() - check.undoneAt() > timing.settleMs / 2;
    if (!isOurs || !isSettled || !spec?.clusterIP || !port) await pause(10);
    else if (await probesArrive(network, { address: spec.clusterIP, port }, front)) return "active";
    else if (check.knownUnverifiable) return "unverified";
  }

  const name = check.service()?.metadata.name ?? "the Service";
  if (!isOurs) {
    return new UserError(`Kubernetes did not make the agent the only endpoint of ${name}, so it was restored.`, {
      hint: `Look for a webhook that changes Services, or a slice of another tool: kubectl get endpointslices -l kubernetes.io/service-name=${name}`,
    });
  }
  if (check.lenient || front.seen() > seenBefore) return "unverified";
  return new UserError(`Connections to ${name} did not arrive at the agent, so it was restored.`, {
    hint: "A NetworkPolicy, a mesh or a stopped kube-proxy may be in the way. If a pod cannot reach itself through a Service here, add --force.",
  });
}
