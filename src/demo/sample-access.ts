import { AGENT_NAME } from "../shared/kube/agent-constants.ts";
import { PODS } from "../shared/kube/objects.ts";
import { watchServices } from "../shared/kube/service-directory.ts";
import type { AgentAccess } from "../shared/tunnel/access.ts";
import { SAMPLE_NAMESPACE, type SampleCluster } from "./sample-cluster.ts";

const SAMPLE_PROFILE = "demo";

/** Lets a daemon reach the sample cluster, as a kubeconfig lets it reach a real one. */
export function sampleAccess({ cluster, openTransport }: SampleCluster): AgentAccess {
  return {
    destination: { profile: SAMPLE_PROFILE, type: "Demo", namespace: SAMPLE_NAMESPACE },
    chosenNamespaces: [SAMPLE_NAMESPACE],
    openTransport: openTransport,
    watchServices: (onChange, signal) => watchServices(cluster, { namespace: SAMPLE_NAMESPACE }, onChange, signal),
    async labelAgent(key, { namespace, name }) {
      await cluster.patch(PODS, namespace, name, { metadata: { labels: { [key]: AGENT_NAME } } });
    },
    // The cluster belongs to whoever started it.
    close() {},
  };
}
