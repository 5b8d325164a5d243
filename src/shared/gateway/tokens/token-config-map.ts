import * as v from "valibot";
import { AGENT_NAME, ROLE_LABEL } from "../../kube/agent-constants.ts";
import type { ListScope } from "../../kube/client/client.ts";
import { type Cluster, hasStatus } from "../../kube/cluster.ts";
import { KubeObject, resource } from "../../kube/objects.ts";
import { pause } from "../../util/async.ts";
import { UserError } from "../../util/errors.ts";
import type { Keyring } from "./keyring.ts";
import { formatTokens, parseTokens, type TokenRecord, type TokenStore } from "./token-list.ts";

export const AGENT_TOKENS = `${AGENT_NAME}-tokens`;
export const RELAY_TOKENS = "devtunnel-relay-tokens";

export interface TokenMap {
  namespace: string;
  name: string;
}

const KEY = "tokens.json";
const MAX_ATTEMPTS = 20;

const ConfigMap = v.looseObject({ ...KubeObject.entries, data: v.nullish(v.record(v.string(), v.string()), {}) });
type ConfigMap = v.InferOutput<typeof ConfigMap>;
const CONFIG_MAPS = resource("v1", "ConfigMap", "configmaps", ConfigMap);

/** The first token creates the ConfigMap. It is in no manifest, so applying one never brings a revoked token back. */
export function tokenConfigMap(cluster: Cluster, map: TokenMap): TokenStore {
  const { namespace, name } = map;
  const get = (): Promise<ConfigMap | undefined> => cluster.get(CONFIG_MAPS, namespace, name);
  return {
    place: placeOf(map),
    read: async () => recordsIn(await get(), map),
    async update(change) {
      for (let attempt = 1; attempt <= MAX_ATTEMPTS; attempt++) {
        const old = await get();
        const data = { [KEY]: formatTokens(change(recordsIn(old, map))) };
        const metadata = { name, labels: { [ROLE_LABEL]: "tokens" }, resourceVersion: old?.metadata.resourceVersion };
        try {
          if (old) await cluster.patch(CONFIG_MAPS, namespace, name, { metadata, data });
          else await cluster.create(CONFIG_MAPS, namespace, { metadata, data });
          return;
        } catch (error) {
          if (!hasStatus(error, 409)) throw error;
          await pause(100 * Math.random());
        }
      }
      throw new UserError(`Somebody else keeps changing ${placeOf(map)}.`, { hint: "Try again in a moment." });
    },
  };
}

/** Keeps `keyring` in step until `signal` aborts. A mounted ConfigMap would lag by up to a minute, so this watches it. */
export async function followTokenConfigMap(
  cluster: Cluster,
  map: TokenMap,
  keyring: Keyring,
  signal: AbortSignal,
): Promise<void> {
  // Asking by name is what lets a Role allow this one ConfigMap and no other.
  const scope: ListScope = { namespace: map.namespace, fields: { "metadata.name": map.name } };
  let load = (): void => {};
  const store = await cluster.watch(CONFIG_MAPS, scope, () => load(), signal);
  load = () => {
    try {
      keyring.set(recordsIn(store.get(map.namespace, map.name), map));
    } catch (error) {
      keyring.fail(error);
    }
  };
  load();
}

function recordsIn(object: ConfigMap | undefined, map: TokenMap): TokenRecord[] {
  return parseTokens(object?.data[KEY], placeOf(map));
}

function placeOf({ namespace, name }: TokenMap): string {
  return `the ConfigMap ${namespace}/${name}`;
}
