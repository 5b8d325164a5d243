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
import { ignoreError } from "../shared/util/debug-log.ts";
import { hintOf, messageOf } from "../shared/util/errors.ts";
import { prepareStateDir, socketPath } from "../shared/util/files/state-folder.ts";
import { fileLog } from "../shared/util/log-file.ts";
import { type Handlers, Peer } from "../shared/util/rpc.ts";
import { type Forward, startForward } from "./forward.ts";

export interface Forwarder extends ForwarderLaunchResult {
  /** Resolves when the last forward has been stopped. */
  closed: Promise<void>;
}

/**
 * Starts the forwards in parallel. `signal` stops them all, now or later. `onProgress` gets their log while they start.
 */
export async function serveForwards(
  { target, credential, stateDir, orders }: ForwarderLaunch,
  onProgress: (text: string) => void,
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
  const starts = orders.map(async (spec, id) => {
    const log = (text: string): void => {
      toFile(`${formatForwardTarget(spec.subject)}: ${text}`);
      if (isStarting) onProgress(text);
    };
    try {
      running.set(id, await startForward(client, spec, { log }, signal));
    } catch (error) {
      failures.push({ message: messageOf(error), hint: hintOf(error), declared: spec.declared });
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
    stopListening();
    client.close();
    // The exit is delayed so that the response to `stop` is sent first.
    setImmediate(onClosed);
    return {};
  };
  const stopListening = await listenForCommands(stateDir, {
    list: () => ({ forwards: list() }),
    stop: ({ ids }) => stop(ids),
  });
  signal.addEventListener("abort", () => stop([...running.keys()]));
  stop(signal.aborted ? [...running.keys()] : []);
  return { forwards: list(), failures, closed };
}

/** Creates the socket and the record by which CLI commands find this process. Returns a function that removes them. */
async function listenForCommands(stateDir: string, handlers: Handlers<typeof FORWARDER_API>): Promise<() => void> {
  mkdirSync(forwardersDir(stateDir), { recursive: true, mode: 0o700 });
  const folder = mkdtempSync(join(forwardersDir(stateDir), "f"));
  prepareStateDir(folder);
  const secret = process.platform === "win32" ? loadIdentity(folder).secret : undefined;
  const server = await claimSocket(socketPath(folder));
  // The record is written last, so that a folder with a record and no listener always belongs to a dead process.
  writeProcessRecord(folder, { pid: process.pid, hasHelper: false });
  server.on("connection", (socket) => {
    socket.on("error", ignoreError("serving a command"));
    (secret ? proveSecret(socket, secret, "daemon") : Promise.resolve()).then(
      () => new Peer(socket, { serves: FORWARDER_API, handlers, calls: {}, name: "the command" }),
      ignoreError("checking who connected to the pipe"),
    );
  });
  return () => {
    server.close();
    removeForwarderFolder(folder);
  };
}
