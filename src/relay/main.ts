// The relay in a pod, as `devtunnel relay manifest` runs it.

import { EXPOSURE_VARIABLE, Exposure, listenOptionsFor, parseSetting } from "../shared/gateway/pod-settings.ts";
import { Keyring } from "../shared/gateway/tokens/keyring.ts";
import { followTokenConfigMap, RELAY_TOKENS } from "../shared/gateway/tokens/token-config-map.ts";
import { KubeClient } from "../shared/kube/client/client.ts";
import { inClusterTarget } from "../shared/kube/client/in-cluster.ts";
import { log, runInPod } from "../shared/util/pod-process.ts";
import { startRelay } from "./relay.ts";

async function start(): Promise<void> {
  // Agents and laptops dial its successor by themselves, and the sooner all of them move, the sooner they meet again.
  process.on("SIGTERM", () => process.exit(0));
  const { signal } = new AbortController();
  const target = inClusterTarget();
  const keyring = new Keyring(log, signal);
  const tokens = { namespace: target.namespace, name: RELAY_TOKENS };
  await followTokenConfigMap(new KubeClient(target), tokens, keyring, signal);
  const exposure = parseSetting(Exposure, process.env[EXPOSURE_VARIABLE]) ?? { kind: "clusterIP" };
  await startRelay({ ...listenOptionsFor(exposure), previewUrl: exposure.previewUrl, keyring, log });
}

void runInPod("relay", start);
