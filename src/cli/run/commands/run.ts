import { parsePorts } from "../../arguments.ts";
import { dropRootKeepingHelper } from "../../connect/root/privileges.ts";
import { interruption } from "../../interruption.ts";
import { prospect } from "../run-connection.ts";
import { runHere } from "../run-here.ts";
import { parseRun, type RunFlags } from "../run-order.ts";

export async function run(options: RunFlags): Promise<void> {
  // A command in the cluster needs no names here, so sudo is never asked for. Where it was used, the connection gets them.
  const unprivileged = options.unprivileged || (options.inCluster && process.getuid?.() !== 0);
  const order = parseRun(options, process.argv);
  const ports = order.intercepted && !options.inCluster ? parsePorts(options.port ?? [], options.to) : [];

  const getHelper = await dropRootKeepingHelper(unprivileged);
  const started = new AbortController();
  const signal = interruption({ until: started.signal });
  const plan = { prospect: await prospect(order, getHelper, signal), signal, handOver: () => started.abort() };
  process.exitCode = await (options.inCluster
    ? (await import("../run-in-cluster.ts")).runInCluster(order, plan)
    : runHere(order, ports, plan));
}
