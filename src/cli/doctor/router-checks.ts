// Checks whether intercepts can use routers, and which pods have one.
import { unlessForbidden } from "../../shared/kube/cluster.ts";
import { hasPodEnded, PODS, type Pod } from "../../shared/kube/objects.ts";
import type { AgentStatus } from "../../shared/resources/install/status.ts";
import { NAMESPACES } from "../../shared/resources/kinds.ts";
import { attachedRouters, attachFailure, sidecarRouter } from "../../shared/resources/router/containers.ts";
import { pluralize } from "../output/text.ts";
import { runningRouters } from "./attached-routers.ts";
import { type Check, type Finding, ok, skipped, warning } from "./doctor.ts";

const POD_SECURITY_LABEL = "pod-security.kubernetes.io/enforce";
const FALLS_BACK = "Without a router, an intercept sends everyone's requests through the agent.";

export const routers: Check = {
  name: "routers",
  needs: () => ["agent"],
  async run(context) {
    const { namespace } = context;
    const { client } = context.kube;
    const agent = await context.agent();
    if (!agent) return [skipped("There is no agent yet.")];
    const [pods = [], home] = await Promise.all([
      unlessForbidden(client.list(PODS, { namespace })),
      unlessForbidden(client.get(NAMESPACES, "", namespace)),
    ]);
    return [
      accessFinding(agent, namespace, home?.metadata.labels[POD_SECURITY_LABEL]),
      ...podFindings(
        pods.filter((pod) => !hasPodEnded(pod)),
        agent,
      ),
    ];
  },
};

function accessFinding(agent: AgentStatus, namespace: string, podSecurity: string | undefined): Finding {
  const install = `\`devtunnel agent install --namespace ${agent.namespace}\``;
  const sidecar = `commit the output of \`devtunnel sidecar manifest deployment/NAME -n ${namespace}\``;
  if (agent.routers === "none") {
    return warning(
      `The agent may not link to routers. ${FALLS_BACK}`,
      `It needs to watch pods and create pods/portforward. Someone who has all of the agent's permissions can run ${install}.`,
    );
  }
  if (agent.routers === "link" && !agent.attach)
    return ok("The agent may use sidecars, and was installed with --no-attach.");
  if (podSecurity === "baseline" || podSecurity === "restricted") {
    // Like --no-attach, this is the team's choice and no fault.
    const why = `"${namespace}" enforces the ${podSecurity} profile, which refuses NET_ADMIN`;
    const finding = ok(`The agent may use sidecars. It cannot attach routers, because ${why}.`);
    return { ...finding, hint: `${FALLS_BACK} Your team can ${sidecar}.` };
  }
  if (agent.routers === "attach") return ok("The agent may attach routers, and use sidecars.");
  return warning(
    `The agent may use sidecars, but may not attach routers. ${FALLS_BACK}`,
    `An admin who may patch pods/ephemeralcontainers can run ${install}, or your team can ${sidecar}.`,
  );
}

function podFindings(pods: Pod[], { namespace, nftImage }: AgentStatus): Finding[] {
  const have = (some: Pod[], what: string): Finding[] =>
    some.length > 0 ? [ok(`${pluralize(some.length, "pod")} ${some.length === 1 ? "has" : "have"} ${what}`)] : [];
  const running = pods.filter((pod) => runningRouters(pod).length > 0);
  const failing = pods.filter(attachFailure);
  const ended = pods.filter(
    (pod) => attachedRouters(pod).length > 0 && !running.includes(pod) && !failing.includes(pod),
  );
  const failures = failing
    .slice(0, 1)
    .map((pod) =>
      warning(
        `Attaching failed in ${pluralize(failing.length, "pod")}, such as ${pod.metadata.name}: ${attachFailure(pod)}.`,
        `If its node cannot run ${nftImage}, name another image with \`devtunnel agent install --namespace ${namespace} --nft-image IMAGE\`. Only a new pod can be tried again.`,
      ),
    );
  return [
    ...have(pods.filter(sidecarRouter), "a sidecar router."),
    ...have(running, "an attached router. It exits after 8 hours unused, or at `devtunnel cleanup`."),
    ...have(ended, "an ended router, which stays in the spec until the pod is replaced, and has no effect."),
    ...failures,
  ];
}
