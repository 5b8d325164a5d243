// The entry point of a router's container. shared/resources/router/ sets the variables that it reads.
import { readFileSync, writeFileSync } from "node:fs";
import { ROUTER_VARIABLES } from "../shared/protocol/router/api.ts";
import { logIgnored } from "../shared/util/debug-log.ts";
import { log, requireVariable, runInPod } from "../shared/util/pod-process.ts";
import { guardMemory } from "./memory.ts";
import { startRouter } from "./router.ts";

function readSidecarPorts(): Map<number, number> | undefined {
  const pairs = process.env[ROUTER_VARIABLES.sidecarPorts]?.split(",").map((pair): [number, number] => {
    const [, own, application] = /^(\d{1,5}):(\d{1,5})$/.exec(pair.trim()) ?? [];
    if (!own) throw new Error(`${ROUTER_VARIABLES.sidecarPorts} must hold pairs of ports, such as 61100:8080.`);
    return [Number(own), Number(application)];
  });
  return pairs && new Map(pairs);
}

/** On many networks the kubelet's probes come from the pod's default gateway, and not from the node's own address. */
function readGateway(): string | undefined {
  const hex = /^\S+\t0{8}\t([0-9A-F]{8})\t/m.exec(readFileSync("/proc/net/route", "utf8"))?.[1];
  return hex && Buffer.from(hex, "hex").reverse().join(".");
}

/** Makes the kernel prefer this process to the application when the pod or its node runs out of memory. */
function volunteerForOomKill(): void {
  try {
    writeFileSync("/proc/self/oom_score_adj", "1000");
  } catch (error) {
    logIgnored("raising the router's OOM score", error);
  }
}

async function start(): Promise<void> {
  const sidecarPorts = readSidecarPorts();
  if (!sidecarPorts) volunteerForOomKill();
  const router = await startRouter({
    podAddress: requireVariable(ROUTER_VARIABLES.podAddress),
    gateway: readGateway(),
    linkPort: Number(requireVariable(ROUTER_VARIABLES.linkPort)),
    sidecarPorts,
    log,
  });
  guardMemory(router, log);
  // This replaces the listener of the script that loaded this code, which exits at once.
  process.removeAllListeners("SIGTERM").on("SIGTERM", () => router.terminate());
  void router.ended.then(() => process.exit(0));
}

void runInPod("router", start);
