import { AGENT_TOKENS, RELAY_TOKENS, type TokenMap } from "../../shared/gateway/tokens/config-map-watch.ts";
import { tokenConfigMap } from "../../shared/gateway/tokens/token-config-map.ts";
import { tokenFile, tokenFilePath } from "../../shared/gateway/tokens/token-file.ts";
import type { TokenStore } from "../../shared/gateway/tokens/token-list.ts";
import { unlessForbidden } from "../../shared/kube/cluster.ts";
import { DEPLOYMENTS } from "../../shared/kube/objects.ts";
import { findAgent } from "../../shared/resources/install/locate.ts";
import { RELAY_NAME, RELAY_NAMESPACE } from "../../shared/resources/install/manifest.ts";
import { UserError } from "../../shared/util/errors.ts";
import type { GlobalOptions } from "../command.ts";
import { type KubeSession, resolveKubeConfig, withKube } from "../connect/resolve-config.ts";

export interface StoreOptions extends GlobalOptions {
  tokens?: string;
  in?: "relay" | "agent";
}

/** Runs `work` on the tokens that the flags name. */
export async function withTokenStore<T>(options: StoreOptions, work: (store: TokenStore) => Promise<T>): Promise<T> {
  if (!options.in) return work(tokenFile(tokenFilePath(options.tokens, process.env)));
  return withKube(await resolveKubeConfig(options), async (kube) => {
    const map = await (options.in === "agent" ? agentTokens(kube) : relayTokens(kube, options.namespace));
    return work(tokenConfigMap(kube.client, map));
  });
}

async function agentTokens({ client, agentQuery }: KubeSession): Promise<TokenMap> {
  const found = await findAgent(client, agentQuery);
  if (found) return { namespace: found.namespace, name: AGENT_TOKENS };
  throw new UserError(`There is no agent for the namespace "${agentQuery.namespace}".`, {
    hint: "`devtunnel agent install --expose …` installs one; or choose another with --namespace.",
  });
}

async function relayTokens({ client, target }: KubeSession, named: string | undefined): Promise<TokenMap> {
  const namespaces = named ? [named] : [...new Set([target.namespace, RELAY_NAMESPACE])];
  for (const namespace of namespaces) {
    const isThere = await unlessForbidden(client.get(DEPLOYMENTS, namespace, RELAY_NAME).then(Boolean));
    // Whoever may not look is taken at their word.
    if (isThere ?? named) return { namespace, name: RELAY_TOKENS };
  }
  throw new UserError(`There is no relay in the namespace "${namespaces.join('" or "')}" of "${target.context}".`, {
    hint: "Apply the output of `devtunnel relay manifest`, or name the relay's namespace with --namespace.",
  });
}
