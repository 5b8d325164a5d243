// The daemon is the background process that holds the user's connection: the tunnel to the agent, the intercepts and
// taps, the cluster names and the proxy. This file is its entry point. A command spawns it and tells it over a pipe
// what to connect to. From then on, commands call it on a local socket (serve.ts and handlers.ts).
import { Socket } from "node:net";
import { createSecureContext } from "node:tls";
import {
  type AgentLocation,
  type DaemonLaunch,
  type FindAgentRequest,
  LAUNCH_API,
  LAUNCH_FD,
} from "../shared/protocol/daemon/launch.ts";
import { createAgentAccess } from "../shared/tunnel/create-access.ts";
import { type PortForwardAccess, portForwardAccess } from "../shared/tunnel/port-forward-access.ts";
import { ignoreError, redirectDebugLog } from "../shared/util/debug-log.ts";
import { logPath } from "../shared/util/files/state-folder.ts";
import { fileLog } from "../shared/util/log-file.ts";
import { keepNextTickFast } from "../shared/util/next-tick.ts";
import { Peer } from "../shared/util/rpc.ts";
import { type Daemon, serveDaemon } from "./serve.ts";

keepNextTickFast();

const stop = new AbortController();
let started: Promise<Daemon> | undefined;
let accessFromFind: PortForwardAccess | undefined;

async function find(search: FindAgentRequest): Promise<{ place: AgentLocation | undefined }> {
  const log = fileLog(logPath(search.stateDir));
  redirectDebugLog(log);
  const access = portForwardAccess(search, log);
  const place = await access.findReadyAgent();
  if (place) accessFromFind = access;
  else access.close();
  return { place };
}

async function start(launch: DaemonLaunch, callerGone: AbortSignal): Promise<object> {
  const { stateDir, helperAddress, profile: settings } = launch;
  const log = fileLog(logPath(stateDir));
  redirectDebugLog(log);
  // An unexpected error in one TCP connection must not end the user's other connections and intercepts.
  process.on("uncaughtException", (error) => log(`Unexpected: ${error.stack ?? error}`));
  const cancel = (): void => stop.abort();
  callerGone.addEventListener("abort", cancel);
  const access = await createAgentAccess(launch, log, accessFromFind);
  started = serveDaemon({ access, stateDir, helperAddress, settings, log, ownsProcess: true, signal: stop.signal });
  const daemon = await started;
  callerGone.removeEventListener("abort", cancel);
  stop.signal.addEventListener("abort", () => void daemon.close());
  return {};
}

for (const name of ["SIGTERM", "SIGINT", "SIGHUP"]) process.on(name, () => stop.abort());

// Node parses its root certificates at the first use of TLS. That takes 20 ms, so do it while the command is still
// busy.
createSecureContext();

const launcher = new Peer(new Socket({ fd: LAUNCH_FD }), {
  serves: LAUNCH_API,
  handlers: { find, start: (launch, { signal }) => start(launch, signal) },
  calls: {},
  name: "the command",
});

void launcher.closed.then(async () => {
  const daemon = await started?.catch(ignoreError("starting"));
  await daemon?.closed;
  process.exit(daemon ? 0 : 1);
});
