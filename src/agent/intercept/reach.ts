import type { ServicePort } from "../../shared/kube/objects.ts";
import { protocolOf } from "../../shared/resources/intercept/service-ports.ts";
import { codeOf } from "../../shared/util/errors.ts";
import type { Address, Network } from "../network.ts";
import type { Backends } from "./backends.ts";

const TIMEOUT_MS = 2000;
const MOST_PODS_TRIED = 20;

type Outcome = "reached" | "refused" | "dropped" | "hung up";

/**
 * What keeps the agent from the real pods, as a phrase. A port that refuses is one that nobody listens on, unless all
 * of them refuse: some networks answer so for a NetworkPolicy. A mesh accepts any connection, so `inMesh` asks each
 * HTTP port a question too.
 */
export async function unreachable(
  network: Network,
  backends: Backends,
  ports: ServicePort[],
  inMesh: boolean,
): Promise<string | undefined> {
  const tries = await Promise.all(
    ports
      .filter(({ protocol }) => protocol === "TCP")
      .flatMap((port) =>
        backends
          .addresses(port.name ?? "")
          .slice(0, MOST_PODS_TRIED)
          .map(async (to) => ({ to, outcome: await attempt(network, to, inMesh && protocolOf(port) === "http") })),
      ),
  );
  const failed =
    tries.find(({ outcome }) => outcome === "dropped" || outcome === "hung up") ??
    (tries.some(({ outcome }) => outcome === "reached") ? undefined : tries[0]);
  if (!failed) return undefined;
  const what = { dropped: "does not answer", refused: "refuses", "hung up": "hangs up on a request", reached: "" };
  return `${failed.to.address}:${failed.to.port} ${what[failed.outcome]}`;
}

async function attempt(network: Network, to: Address, ask: boolean): Promise<Outcome> {
  try {
    const socket = await network.connect(to, TIMEOUT_MS);
    socket.on("error", () => {});
    const outcome = await new Promise<Outcome>((resolve) => {
      if (!ask) return resolve("reached");
      socket.once("data", () => resolve("reached")).setTimeout(TIMEOUT_MS, () => resolve("reached"));
      socket.once("end", () => resolve("hung up")).once("close", () => resolve("hung up"));
      socket.write(`OPTIONS * HTTP/1.1\r\nHost: ${to.address}\r\nConnection: close\r\n\r\n`);
    });
    socket.destroy();
    return outcome;
  } catch (error) {
    return codeOf(error) === "ECONNREFUSED" ? "refused" : "dropped";
  }
}
