import { ROLE_LABEL } from "../../kube/agent-constants.ts";
import { type Cluster, hasStatus } from "../../kube/cluster.ts";
import { pause } from "../../util/async.ts";
import { UserError } from "../../util/errors.ts";
import {
  describeTokenMap,
  TOKEN_CONFIG_MAPS,
  TOKENS_KEY,
  type TokenConfigMap,
  type TokenMap,
  tokensInConfigMap,
} from "./config-map-watch.ts";
import { formatTokens, type TokenStore } from "./token-list.ts";

const MAX_ATTEMPTS = 20;

/**
 * Stores tokens in a ConfigMap, which is created with the first token. The ConfigMap is in no manifest, so that
 * applying a manifest can never restore a revoked token.
 */
export function tokenConfigMap(cluster: Cluster, map: TokenMap): TokenStore {
  const { namespace, name } = map;
  const get = (): Promise<TokenConfigMap | undefined> => cluster.get(TOKEN_CONFIG_MAPS, namespace, name);
  return {
    place: describeTokenMap(map),
    read: async () => tokensInConfigMap(await get(), map),
    async update(change) {
      for (let attempt = 1; attempt <= MAX_ATTEMPTS; attempt++) {
        const old = await get();
        const data = { [TOKENS_KEY]: formatTokens(change(tokensInConfigMap(old, map))) };
        const metadata = { name, labels: { [ROLE_LABEL]: "tokens" }, resourceVersion: old?.metadata.resourceVersion };
        try {
          if (old) await cluster.patch(TOKEN_CONFIG_MAPS, namespace, name, { metadata, data });
          else await cluster.create(TOKEN_CONFIG_MAPS, namespace, { metadata, data });
          return;
        } catch (error) {
          if (!hasStatus(error, 409)) throw error;
          await pause(100 * Math.random());
        }
      }
      throw new UserError(`Somebody else keeps changing ${describeTokenMap(map)}.`, { hint: "Try again in a moment." });
    },
  };
}
