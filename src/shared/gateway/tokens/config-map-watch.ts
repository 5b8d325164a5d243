// Reads the ConfigMap in which a relay's or an agent's tokens are stored, and keeps a keyring in sync with it.

import * as v from "valibot";
import { AGENT_NAME } from "../../kube/agent-constants.ts";
import type { ListScope } from "../../kube/client/api-client.ts";
import type { Cluster } from "../../kube/cluster.ts";
import { KubeObject, resource } from "../../kube/objects.ts";
import type { Keyring } from "./keyring.ts";
import { parseTokens, type TokenRecord } from "./token-records.ts";

/** The names of the ConfigMaps. */
export const AGENT_TOKENS = `${AGENT_NAME}-tokens`;
export const RELAY_TOKENS = "devtunnel-relay-tokens";

export interface TokenMap {
  namespace: string;
  name: string;
}

export const TOKENS_KEY = "tokens.json";

const TokenConfigMap = v.looseObject({ ...KubeObject.entries, data: v.nullish(v.record(v.string(), v.string()), {}) });
export type TokenConfigMap = v.InferOutput<typeof TokenConfigMap>;
export const TOKEN_CONFIG_MAPS = resource("v1", "ConfigMap", "configmaps", TokenConfigMap);

/**
 * Keeps `keyring` in sync with the ConfigMap until `signal` aborts. It uses a watch because a ConfigMap that is mounted
 * as a volume lags by up to a minute, which would delay a revocation.
 */
export async function followTokenConfigMap(
  cluster: Cluster,
  map: TokenMap,
  keyring: Keyring,
  signal: AbortSignal,
): Promise<void> {
  // Selecting by name allows a Role to grant access to this one ConfigMap and no other.
  const scope: ListScope = { namespace: map.namespace, fields: { "metadata.name": map.name } };
  let load = (): void => {};
  const store = await cluster.watch(TOKEN_CONFIG_MAPS, scope, () => load(), signal);
  load = () => {
    try {
      keyring.set(tokensInConfigMap(store.get(map.namespace, map.name), map));
    } catch (error) {
      keyring.fail(error);
    }
  };
  load();
}

export function tokensInConfigMap(object: TokenConfigMap | undefined, map: TokenMap): TokenRecord[] {
  return parseTokens(object?.data[TOKENS_KEY], describeTokenMap(map));
}

export function describeTokenMap({ namespace, name }: TokenMap): string {
  return `the ConfigMap ${namespace}/${name}`;
}
