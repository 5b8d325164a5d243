// The daemon's process. `connect` starts it, and says over a pipe what to connect to.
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
import { logPath } from "../shared/util/files/state-folder.ts";
import { fileLog } from "../shared/util/log-file.ts";
import { keepNextTickFast } from "../shared/util/next-tick.ts";
import { Peer } from "../shared/util/rpc.ts";
import { type Daemon, serveDaemon } from "./serve.ts";

keepNextTickFast();

const stop = new AbortController();
let started: Promise<Daemon> | undefined;
let finder: PortForwardAccess | undefined;

async function find(search: FindAgentRequest): Promise<{ place: AgentLocation | undefined }> {
  const access = portForwardAccess(search, fileLog(logPath(search.stateDir)));
  const place = await access.findReadyAgent();
  if (place) finder = access;
  else access.close();
  return { place };
}

async function start(launch: DaemonLaunch, callerGone: AbortSignal): Promise<object> {
  const { stateDir, helperAddress, profile: settings } = launch;
  const log = fileLog(logPath(stateDir));
  // One connection's surprise must not take the user's other connections and intercepts with it.
  process.on("uncaughtException", (error) => log(`Unexpected: ${error.stack ?? error}`));
  const cancel = (): void => stop.abort();
  callerGone.addEventListener("abort", cancel);
  const access = await createAgentAccess(launch, log, finder);
  started = serveDaemon({ access, stateDir, helperAddress, settings, log, ownsProcess: true, signal: stop.signal });
  const daemon = await started;
  callerGone.removeEventListener("abort", cancel);
  stop.signal.addEventListener("abort", () => void daemon.close());
  return {};
}

for (const name of ["SIGTERM", "SIGINT", "SIGHUP"]) process.on(name, () => stop.abort());

// Node parses its root certificates at the first use of TLS. That takes 20 ms, and the command is still busy.
createSecureContext();

const launcher = new Peer(new Socket({ fd: LAUNCH_FD }), {
  serves: LAUNCH_API,
  handlers: { find, start: (launch, { signal }) => start(launch, signal) },
  calls: {},
  name: "the command",
});

void launcher.closed.then(async () => {
  const daemon = await started?.catch(() => undefined);
  await daemon?.closed;
  process.exit(daemon ? 0 : 1);
});
