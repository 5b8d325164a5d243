import { AGENT_NAME } from "../kube/agent-constants.ts";
import { KubeClient } from "../kube/client/client.ts";
import { loadKubeTarget } from "../kube/config/kubeconfig.ts";
import { PODS } from "../kube/objects.ts";
import type { ServiceEntry } from "../kube/service-entries.ts";
import type { ConnectionKube } from "../protocol/daemon/api.ts";
import { GATEWAY_PATHS } from "../protocol/gateway/api.ts";
import type { Scope } from "../protocol/gateway/grant.ts";
import type { Profile } from "../protocol/profile.ts";
import { pause } from "../util/async.ts";
import { codeOf, messageOf, UserError } from "../util/errors.ts";
import type { AgentAccess } from "./access.ts";
import { normalizeGatewayUrl, openGatewayStream } from "./gateway-client.ts";
import { loadGatewayTarget } from "./gateway-target.ts";
import type { TunnelSession } from "./session.ts";

/**
 * Reaches the agent with a token, through a relay or the agent's own gateway. The profile's files are read for each
 * attempt, so a token that is replaced in its file takes effect without a command.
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

const RETRY_MS = 2000;

/** The cluster's Services, as listed by the agent of the latest session. The last list is kept between sessions. */
class AgentServiceList {
  /** Why the list may be stale or incomplete. */
  problem: string | undefined;
  readonly #namespaces: Scope;
  #session: TunnelSession | undefined;
  #onChange: (entries: ServiceEntry[]) => void = () => {};
  #onFailure: (error: unknown) => void = () => {};

  constructor(namespaces: Scope) {
    this.#namespaces = namespaces;
  }

  /** Call this before the first session. It settles when the first list arrives or fails. */
  watch(onChange: (entries: ServiceEntry[]) => void, signal: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      signal.addEventListener("abort", () => reject(signal.reason));
      this.#onFailure = reject;
      this.#onChange = (entries) => {
        if (!signal.aborted) onChange(entries);
        resolve();
      };
    });
  }

  async follow(session: TunnelSession): Promise<void> {
    this.#session = session;
    while (this.#session === session) {
      try {
        const { entries, problem } = await this.#readList(session);
        if (this.#session !== session) return;
        this.problem = problem;
        this.#onChange(entries);
      } catch (error) {
        this.#onFailure(error);
        if (codeOf(error) === "peer-gone") return;
        this.problem = messageOf(error);
        await pause(RETRY_MS);
      }
    }
  }

  async #readList({ agent }: TunnelSession): Promise<{ entries: ServiceEntry[]; problem: string | undefined }> {
    for (let entries: ServiceEntry[] = []; ; ) {
      const page = await agent.call("services", { namespaces: this.#namespaces });
      entries = entries.concat(page.entries);
      if (!page.more) return { entries, problem: page.problem };
    }
  }
}
