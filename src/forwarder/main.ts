// The forwarder: the background process of `forward --detach`, and of a profile's forwards. The command that starts it
// sends the forwards over a pipe.

import { Socket } from "node:net";
import { forwardLogPath } from "../shared/ipc/forwarder-client.ts";
import { LAUNCH_FD } from "../shared/protocol/daemon/launch.ts";
import {
  FORWARDER_LAUNCH_API,
  type ForwarderLaunch,
  type ForwarderLaunchResult,
} from "../shared/protocol/forwarder/launch.ts";
import { ignoreError, redirectDebugLog } from "../shared/util/debug-log.ts";
import { fileLog } from "../shared/util/log-file.ts";
import { keepNextTickFast } from "../shared/util/next-tick.ts";
import { type CallContext, Peer } from "../shared/util/rpc.ts";
import { type Forwarder, serveForwards } from "./serve.ts";

process.title = "devtunnel forward --detach";
keepNextTickFast();

const stop = new AbortController();
const cancel = (): void => stop.abort();
let started: Promise<Forwarder> | undefined;

async function start(
  launch: ForwarderLaunch,
  { signal: callerGone, progress }: CallContext,
): Promise<ForwarderLaunchResult> {
  const log = fileLog(forwardLogPath(launch.stateDir));
  redirectDebugLog(log);
  // An unexpected error in one connection must not end all the others.
  process.on("uncaughtException", (error) => log(`Unexpected: ${error.stack ?? error}`));
  callerGone.addEventListener("abort", cancel);
  started = serveForwards(launch, progress, stop.signal);
  const { forwards, failures } = await started;
  callerGone.removeEventListener("abort", cancel);
  return { forwards, failures };
}

for (const name of ["SIGTERM", "SIGINT", "SIGHUP"]) process.on(name, cancel);

const launcher = new Peer(new Socket({ fd: LAUNCH_FD }), {
  serves: FORWARDER_LAUNCH_API,
  handlers: { start },
  calls: {},
  name: "the command",
});

void launcher.closed.then(async () => {
  await (await started?.catch(ignoreError("starting the forwards")))?.closed;
  process.exit();
});
