import { mkdirSync, mkdtempSync } from "node:fs";
import { join } from "node:path";
import { claimSocket } from "../shared/ipc/claim-socket.ts";
import { forwardersDir, forwardLogPath, removeForwarderFolder } from "../shared/ipc/forwarder-client.ts";
import { proveSecret } from "../shared/ipc/pipe-proof.ts";
import { writeProcessRecord } from "../shared/ipc/process-record.ts";
import { KubeClient } from "../shared/kube/client/client.ts";
import { loadIdentity } from "../shared/protocol/daemon/identity.ts";
import { type DetachedForward, FORWARDER_API } from "../shared/protocol/forwarder/api.ts";
import { formatForwardTarget } from "../shared/protocol/forwarder/forward-spec.ts";
import type { ForwarderLaunch, ForwarderLaunchResult } from "../shared/protocol/forwarder/launch.ts";
import { hintOf, messageOf } from "../shared/util/errors.ts";
import { prepareStateDir, socketPath } from "../shared/util/files/state-folder.ts";
import { fileLog } from "../shared/util/log-file.ts";
import { type Handlers, Peer } from "../shared/util/rpc.ts";
import { type Forward, startForward } from "./forward.ts";

export interface Forwarder extends ForwarderLaunchResult {
  /** Resolves when the last forward has been stopped. */
  closed: Promise<void>;
}

/** Starts the forwards side by side. `signal` stops them all, then or later. `onNews` hears their log meanwhile. */
export async function serveForwards(
  { target, credential, stateDir, orders }: ForwarderLaunch,
  onNews: (text: string) => void,
  signal: AbortSignal,
): Promise<Forwarder> {
  const toFile = fileLog(forwardLogPath(stateDir));
  const client = new KubeClient(target, {
    credential,
    onPrompt: (text) => toFile(`The credential plugin says: ${text.trim()}`),
  });
  const running = new Map<number, Forward>();
  const failures: ForwarderLaunchResult["failures"] = [];
  let isStarting = true;
  const starts = orders.map(async (order, id) => {
    const log = (text: string): void => {
      toFile(`${formatForwardTarget(order.subject)}: ${text}`);
      if (isStarting) onNews(text);
    };
    try {
      running.set(id, await startForward(client, order, { log }, signal));
    } catch (error) {
      failures.push({ message: messageOf(error), hint: hintOf(error), declared: order.declared });
    }
  });
  await Promise.all(starts);
  isStarting = false;

  const list = (): DetachedForward[] =>
    orders.flatMap(({ declared }, id) => {
      const report = running.get(id)?.report();
      return report ? { ...report, id, declared, pid: process.pid, log: forwardLogPath(stateDir) } : [];
    });
  let onClosed = (): void => {};
  const closed = new Promise<void>((resolve) => {
    onClosed = resolve;
  });
  const stop = (ids: number[]): object => {
    for (const id of ids) {
      running.get(id)?.close();
      running.delete(id);
    }
    if (running.size > 0) return {};
    withdraw();
    client.close();
    // The answer to `stop` goes out first.
    setImmediate(onClosed);
    return {};
  };
  const withdraw = await listenForCommands(stateDir, {
    list: () => ({ forwards: list() }),
    stop: ({ ids }) => stop(ids),
  });
  signal.addEventListener("abort", () => stop([...running.keys()]));
  stop(signal.aborted ? [...running.keys()] : []);
  return { forwards: list(), failures, closed };
}

/** Lets commands find this process. Returns the way to undo that. */
async function listenForCommands(stateDir: string, handlers: Handlers<typeof FORWARDER_API>): Promise<() => void> {
  mkdirSync(forwardersDir(stateDir), { recursive: true, mode: 0o700 });
  const folder = mkdtempSync(join(forwardersDir(stateDir), "f"));
  prepareStateDir(folder);
  const secret = process.platform === "win32" ? loadIdentity(folder).secret : undefined;
  const server = await claimSocket(socketPath(folder));
  // Last, so that a folder with a record and no listener is a dead process's.
  writeProcessRecord(folder, { pid: process.pid, hasHelper: false });
  server.on("connection", (socket) => {
    socket.on("error", () => {});
    (secret ? proveSecret(socket, secret, "daemon") : Promise.resolve()).then(
      () => new Peer(socket, { serves: FORWARDER_API, handlers, calls: {}, name: "the command" }),
      () => {},
    );
  });
  return () => {
    server.close();
    removeForwarderFolder(folder);
  };
}
