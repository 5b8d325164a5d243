import type { ServicePort } from "../../shared/kube/objects.ts";
import { declaredProtocol } from "../../shared/resources/intercept/service-ports.ts";
import { codeOf } from "../../shared/util/errors.ts";
import type { AgentNetwork, SocketAddress } from "../context.ts";
import type { ServiceBackends } from "./backends.ts";

const DIAL_TIMEOUT_MS = 2000;
const MAX_PODS_TRIED = 20;

type DialOutcome = "reached" | "refused" | "dropped" | "hung up";

/**
 * What keeps the agent from the real pods, as a phrase. A port that refuses is one that nobody listens on, unless all
 * of them refuse: some networks answer so for a NetworkPolicy. A mesh accepts any connection, so `inMesh` asks each
 * HTTP port a question too.
 */
export async function whyPodsUnreachable(
  network: AgentNetwork,
  backends: ServiceBackends,
  ports: ServicePort[],
  inMesh: boolean,
): Promise<string | undefined> {
  const tries = await Promise.all(
    ports
      .filter(({ protocol }) => protocol === "TCP")
      .flatMap((port) =>
        backends
          .addresses(port.name ?? "")
          .slice(0, MAX_PODS_TRIED)
          .map(async (to) => ({ to, outcome: await tryPod(network, to, inMesh && declaredProtocol(port) === "http") })),
      ),
  );
  const failed =
    tries.find(({ outcome }) => outcome === "dropped" || outcome === "hung up") ??
    (tries.some(({ outcome }) => outcome === "reached") ? undefined : tries[0]);
  if (!failed) return undefined;
  const what = { dropped: "does not answer", refused: "refuses", "hung up": "hangs up on a request", reached: "" };
  return `${failed.to.address}:${failed.to.port} ${what[failed.outcome]}`;
}

async function tryPod(network: AgentNetwork, to: SocketAddress, ask: boolean): Promise<DialOutcome> {
  try {
    const socket = await network.connect(to, DIAL_TIMEOUT_MS);
    socket.on("error", () => {});
    const outcome = await new Promise<DialOutcome>((resolve) => {
      if (!ask) return resolve("reached");
      socket.once("data", () => resolve("reached")).setTimeout(DIAL_TIMEOUT_MS, () => resolve("reached"));
      socket.once("end", () => resolve("hung up")).once("close", () => resolve("hung up"));
      socket.write(`OPTIONS * HTTP/1.1\r\nHost: ${to.address}\r\nConnection: close\r\n\r\n`);
    });
    socket.destroy();
    return outcome;
  } catch (error) {
    return codeOf(error) === "ECONNREFUSED" ? "refused" : "dropped";
  }
}
