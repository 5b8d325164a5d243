import { AGENT_NAME } from "../kube/agent-constants.ts";
import { KubeClient } from "../kube/client/client.ts";
import { loadKubeTarget } from "../kube/config/kubeconfig.ts";
import { PODS } from "../kube/objects.ts";
import type { ConnectionKube } from "../protocol/daemon/api.ts";
import { GATEWAY_PATHS } from "../protocol/gateway/api.ts";
import type { Profile } from "../protocol/profile.ts";
import { UserError } from "../util/errors.ts";
import type { AgentAccess } from "./access.ts";
import { AgentServiceList } from "./agent-services.ts";
import { normalizeGatewayUrl, openGatewayStream } from "./gateway-client.ts";
import { loadGatewayTarget } from "./gateway-target.ts";

/**
 * Reaches the agent through a relay or its own gate, with a token. The profile's files are read for each attempt, so a
 * token that was replaced in its file needs no command.
 */
export function gatewayAccess(profile: Profile, env: NodeJS.ProcessEnv): AgentAccess {
  const { name, type, cluster, namespace = "default", namespaces, kubeconfig, kubeContext: context } = profile;
  const services = new AgentServiceList(namespaces?.length ? namespaces : "all");
  const query = { cluster, namespace, agent: profile.agent.namespace };
  const kube = async (): Promise<ConnectionKube> => ({
    profile,
    target: await loadKubeTarget({ kubeconfig, context, namespace }, env),
  });
  const hasKube = Boolean(kubeconfig || context);

  return {
    destination: { profile: name, type, server: normalizeGatewayUrl(profile.url ?? ""), namespace },
    chosenNamespaces: namespaces ?? [],
    openTransport: async (signal) =>
      openGatewayStream(await loadGatewayTarget(profile, env), GATEWAY_PATHS.tunnel, query, signal),
    watchServices: (onChange, signal) => services.watch(onChange, signal),
    onSession: (session) => void services.follow(session),
    async labelAgent(key, pod) {
      if (!hasKube) throw cannotLabel(key, pod);
      const client = new KubeClient((await kube()).target);
      const patch = { metadata: { labels: { [key]: AGENT_NAME } } };
      await client.patch(PODS, pod.namespace, pod.name, patch).finally(() => client.close());
    },
    ...(hasKube && { kube }),
    notices: () => (services.problem ? [`The list of Services may be incomplete. ${services.problem}`] : []),
    close() {},
  };
}

function cannotLabel(key: string, { namespace, name }: { namespace: string; name: string }): UserError {
  return new UserError(
    `The Service selects by "${key}", which the agent's pod lacks, and this profile has no Kubernetes credentials to add it.`,
    {
      hint: `Add --via slices, or ask an admin to run: kubectl -n ${namespace} label pod ${name} ${key}=${AGENT_NAME}`,
    },
  );
}
