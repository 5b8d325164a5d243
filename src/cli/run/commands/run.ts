import { parsePortFlags } from "../../arguments.ts";
import { dropRootKeepingHelper } from "../../connect/root/privileges.ts";
import { interruptSignal } from "../../process.ts";
import { prepareConnection } from "../run-connection.ts";
import { runHere } from "../run-here.ts";
import { parseRun, type RunFlags } from "../run-options.ts";

export async function run(options: RunFlags): Promise<void> {
  // A command that runs in the cluster needs no cluster names on this machine, so it never asks for sudo. If the user
  // ran it with sudo anyway, the connection gets the names as usual.
  const unprivileged = options.unprivileged || (options.inCluster && process.getuid?.() !== 0);
  const order = parseRun(options, process.argv);
  const ports = order.intercepted && !options.inCluster ? parsePortFlags(options.port ?? [], options.to) : [];

  const getHelper = await dropRootKeepingHelper(unprivileged);
  const started = new AbortController();
  const signal = interruptSignal({ until: started.signal });
  const plan = { prospect: await prepareConnection(order, getHelper, signal), signal, handOver: () => started.abort() };
  process.exitCode = await (options.inCluster
    ? (await import("../run-in-cluster.ts")).runInCluster(order, plan)
    : runHere(order, ports, plan));
}
