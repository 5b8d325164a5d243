import { Option } from "@commander-js/extra-typings";
import { AGENT_TOKENS, RELAY_TOKENS, type TokenMap } from "../../shared/gateway/tokens/config-map-watch.ts";
import { tokenConfigMap } from "../../shared/gateway/tokens/token-config-map.ts";
import { tokenFile, tokenFilePath } from "../../shared/gateway/tokens/token-file.ts";
import type { TokenStore } from "../../shared/gateway/tokens/token-list.ts";
import { unlessForbidden } from "../../shared/kube/cluster.ts";
import { DEPLOYMENTS } from "../../shared/kube/objects.ts";
import { findAgent } from "../../shared/resources/install/locate.ts";
import { RELAY_NAME, RELAY_NAMESPACE } from "../../shared/resources/install/manifest.ts";
import { UserError } from "../../shared/util/errors.ts";
import { type CommandOptions, flagGroup } from "../command.ts";
import { type KubeSession, resolveKubeConfig, withKube } from "../connect/resolve-config.ts";

export const TOKEN_FILE_FLAG = new Option(
  "--tokens <file>",
  "the relay's token file (default: ~/.config/devtunnel/tokens.json)",
);

export const STORE_FLAGS = flagGroup("Where the tokens are stored:", [
  TOKEN_FILE_FLAG,
  new Option("--in <where>", "in the cluster, for a relay made from its manifest or for an exposed agent")
    .choices(["relay", "agent"])
    .conflicts("tokens"),
]);

type StoreOptions = CommandOptions<typeof STORE_FLAGS>;

/** Runs `work` on the token store that the flags choose: a local file, or a ConfigMap in the cluster. */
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
    const exists = await unlessForbidden(client.get(DEPLOYMENTS, namespace, RELAY_NAME).then(Boolean));
    // If the user may not read Deployments, the namespace that they named is trusted.
    if (exists ?? named) return { namespace, name: RELAY_TOKENS };
  }
  throw new UserError(`There is no relay in the namespace "${namespaces.join('" or "')}" of "${target.context}".`, {
    hint: "Apply the output of `devtunnel relay manifest`, or name the relay's namespace with --namespace.",
  });
}
