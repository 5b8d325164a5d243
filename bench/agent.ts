import { pause } from "../src/shared/util/async.ts";
import { addRoutes, holdStream, withLaptops } from "./laptops.ts";
import { h2load, IN_CLUSTER, wrk } from "./load-tools.ts";
import { agentMegabytes } from "./programs.ts";
import type { Report } from "./report.ts";

const http = async (service: string): Promise<number> =>
  (await wrk(`http://${service}/`, ["-c32"], IN_CLUSTER)).perSecond;
const grpc = (service: string): Promise<number> => h2load(`http://${service}:9090/bench.Echo/Say`);

/** Measures teammates' requests, which go from a pod through the agent to a diverted Service. */
export function unkeyed(report: Report): Promise<void> {
  return withLaptops(1, async ([laptop]) => {
    if (!laptop) return;
    const leave = await addRoutes(laptop, "one", 1);
    const nginx = { unit: "req/s", peer: "nginx, one worker", target: { atLeast: 0.5 } };
    await report.compare(
      { ...nginx, work: "Unkeyed through the agent, HTTP/1.1" },
      () => http("web"),
      () => http("proxy"),
    );
    await report.compare(
      { ...nginx, work: "Unkeyed through the agent, gRPC" },
      () => grpc("web"),
      () => grpc("proxy"),
    );
    await report.compare(
      { work: "HTTP/1.1 with 1,000 routes", unit: "req/s", peer: "Itself with one", target: { atLeast: 0.9 } },
      async () => {
        const leaveMany = await addRoutes(laptop, "many", 999);
        return http("web").finally(leaveMany);
      },
      () => http("web"),
    );
    await leave();
  });
}

/** This part runs first, before other work has grown the agent's memory. */
export async function agentMemory(report: Report): Promise<void> {
  await pause(3000);
  report.add({ work: "The agent's pod, idle", unit: "MB", target: { atMost: 80 } }, [await agentMegabytes()]);
  await withLaptops(100, async (laptops) => {
    for (const laptop of laptops) await Promise.all(Array.from({ length: 50 }, () => holdStream(laptop)));
    const work = "The agent's pod, 100 laptops and 5,000 streams";
    report.add({ work, unit: "MB", target: { atMost: 256 } }, [await agentMegabytes()]);
  });
}
