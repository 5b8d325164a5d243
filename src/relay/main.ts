// The entry point of a relay that runs in a pod, as deployed by `devtunnel relay manifest`.

import { EXPOSURE_VARIABLE, Exposure, listenOptionsFor, parseSetting } from "../shared/gateway/pod-settings.ts";
import { followTokenConfigMap, RELAY_TOKENS } from "../shared/gateway/tokens/config-map-watch.ts";
import { Keyring } from "../shared/gateway/tokens/keyring.ts";
import { ApiClient } from "../shared/kube/client/api-client.ts";
import { inClusterTarget } from "../shared/kube/client/in-cluster.ts";
import { log, runInPod } from "../shared/util/pod-process.ts";
import { startRelay } from "./relay.ts";

async function start(): Promise<void> {
  // Exit without draining. Agents and laptops reconnect to the new pod by themselves, and a laptop cannot reach its
  // agent until both have moved, so the sooner they all do the better.
  process.on("SIGTERM", () => process.exit(0));
  const { signal } = new AbortController();
  const target = inClusterTarget();
  const keyring = new Keyring(log, signal);
  const tokens = { namespace: target.namespace, name: RELAY_TOKENS };
  await followTokenConfigMap(new ApiClient(target), tokens, keyring, signal);
  const exposure = parseSetting(Exposure, process.env[EXPOSURE_VARIABLE]) ?? { kind: "clusterIP" };
  await startRelay({ ...listenOptionsFor(exposure), previewUrl: exposure.previewUrl, keyring, log });
}

void runInPod("relay", start);
