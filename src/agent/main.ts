// The entry point of the agent's pod. shared/resources/install/deployment.ts sets the variables that it reads.
import { readFileSync } from "node:fs";
import { READY_PORT, TUNNEL_PORT } from "../shared/kube/agent-constants.ts";
import { ApiClient } from "../shared/kube/client/api-client.ts";
import { inClusterTarget } from "../shared/kube/client/in-cluster.ts";
import {
  DEFAULT_IMAGE,
  DEFAULT_NFT_IMAGE,
  NFT_IMAGE_VARIABLE,
  parseScope,
  ROUTER_IMAGE_VARIABLE,
} from "../shared/resources/agent-settings.ts";
import { log, requireVariable, runInPod } from "../shared/util/pod-process.ts";
import { startAgent } from "./agent.ts";
import { AGENT_TIMING, type AgentContext } from "./context.ts";
import { startRemoteAccess } from "./gateway/remote-access.ts";
import { listenTcp, parseClusterDomain, podNetwork } from "./pod-network.ts";
import { podAccess } from "./router/pod-access.ts";

/** The router's bundle, which scripts/build.mjs puts here. */
declare const ROUTER_CODE: string;

function readContext(): AgentContext {
  const pod = {
    name: requireVariable("POD_NAME"),
    namespace: requireVariable("POD_NAMESPACE"),
    uid: requireVariable("POD_UID"),
    address: requireVariable("POD_IP"),
    node: requireVariable("NODE_NAME"),
  };
  const cluster = new ApiClient(inClusterTarget());
  return {
    cluster,
    pods: podAccess(cluster, {
      code: ROUTER_CODE,
      image: process.env[ROUTER_IMAGE_VARIABLE] || DEFAULT_IMAGE,
      nftImage: process.env[NFT_IMAGE_VARIABLE] || DEFAULT_NFT_IMAGE,
    }),
    network: podNetwork(pod.address),
    pod,
    namespaces: parseScope(process.env.DEVTUNNEL_NAMESPACES || pod.namespace),
    clusterDomain: parseClusterDomain(readFileSync("/etc/resolv.conf", "utf8"), pod.namespace),
    timing: AGENT_TIMING,
    log,
  };
}

async function start(): Promise<void> {
  const context = readContext();
  const starting = startAgent(context);
  // An agent that is still starting may already serve Services that it adopted. So on SIGTERM it gets a moment to
  // finish starting, and can then hand them over properly.
  process.on("SIGTERM", () => {
    log("Shutting down");
    const giveUp = setTimeout(() => process.exit(0), AGENT_TIMING.settleMs);
    void starting.then(async (agent) => {
      clearTimeout(giveUp);
      await agent.stop();
      process.exit(0);
    });
  });
  const agent = await starting;
  await listenTcp({ host: "127.0.0.1", port: TUNNEL_PORT }, (socket) => agent.accept(socket));
  await startRemoteAccess(agent, context, process.env);
  // The pod's readiness probe connects to this port, so it opens last.
  await listenTcp({ port: READY_PORT }, (socket) => socket.destroy());
}

void runInPod("agent", start);
