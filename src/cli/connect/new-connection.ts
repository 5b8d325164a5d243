import { chooseClusterAndNamespace } from "../../shared/config/gateway-profile.ts";
import type { KubeClient } from "../../shared/kube/client/client.ts";
import type { AgentLocation } from "../../shared/protocol/daemon/launch.ts";
import { fetchGatewayDirectory } from "../../shared/tunnel/gateway-client.ts";
import { loadGatewayTarget } from "../../shared/tunnel/gateway-target.ts";
import { unlessAborted } from "../../shared/util/async.ts";
import { messageOf, UserError } from "../../shared/util/errors.ts";
import { defaultStateDir } from "../../shared/util/files/state-folder.ts";
import type { FlagValues, GlobalOptions } from "../command.ts";
import { note, warn, withSpinner } from "../output/terminal.ts";
import { type AttachedDaemon, assertSameCluster, findDaemon } from "./attach.ts";
import type { CONNECTING_FLAGS, OUTBOUND_FLAGS } from "./connect-flags.ts";
import {
  type KubeSession,
  type ResolvedConfig,
  type ResolvedConnectionConfig,
  usesPortForward,
  withKube,
} from "./resolve-config.ts";
import type { GetHelper } from "./root/privileges.ts";
import { type DaemonLauncher, type StartedDaemon, withDaemonLauncher } from "./start-daemon.ts";

export type ConnectOptions = GlobalOptions &
  FlagValues<[typeof CONNECTING_FLAGS, typeof OUTBOUND_FLAGS]> & { foreground?: boolean };

export interface ConnectContext {
  config: ResolvedConnectionConfig;
  getHelper: GetHelper;
  /** Set by a command that has called `withDaemonLauncher` itself, to start the daemon's process earlier. */
  launcher?: DaemonLauncher;
  /** Runs before an agent is installed, and may throw to refuse. It must not change the cluster. */
  check?(kube: KubeSession): Promise<void>;
  signal: AbortSignal;
}

export type NewConnection = AttachedDaemon & StartedDaemon;

/**
 * Starts a daemon and connects it. After a failure, neither the daemon nor an agent that was installed for it remains.
 */
export async function newConnection(options: ConnectOptions, context: ConnectContext): Promise<NewConnection> {
  const { config, signal } = context;
  const startWith = async (launcher: DaemonLauncher): Promise<StartedDaemon> =>
    usesPortForward(config)
      ? startByPortForward(options, { ...context, config, launcher })
      : startThroughGateway(context, launcher);
  const started = await (context.launcher ? startWith(context.launcher) : withDaemonLauncher(options, startWith));
  const attached = await unlessAborted(findDaemon(), started.fresh ? undefined : signal);
  if (!attached) throw new UserError("The connection ended as it started.", { hint: "Run the command again." });
  if (!started.fresh) assertSameCluster(options, attached.summary, config);
  return { ...attached, ...started };
}

type PortForwardContext = ConnectContext & { config: ResolvedConfig; launcher: DaemonLauncher };

/**
 * How long the daemon may rely on the agent pod that was found. After a longer wait, such as for a password, that pod
 * may be shutting down and would still accept a tunnel.
 */
const AGENT_POD_TRUSTED_MS = 1000;

/**
 * Starts a daemon that reaches the agent through the API server. If that fails, an agent that was installed for it is
 * removed again.
 */
async function startByPortForward(options: ConnectOptions, context: PortForwardContext): Promise<StartedDaemon> {
  const { config, launcher, check, signal } = context;
  const { profile, target } = config;
  note(`Connecting to the context "${target.context}" (${target.server}), namespace "${target.namespace}".`);
  // Usually the agent is ready. If the daemon finds it so, this process does not need to load a Kubernetes client.
  // A credential plugin must run in this process, which has the terminal, and runs again if its credential is refused.
  const search = { profile, target, stateDir: defaultStateDir() };
  const location = check || target.user?.exec ? undefined : await launcher.findAgent?.(search, signal);
  if (location) return launch(context, location);
  return withKube(config, (kube) => prepareAndLaunch(options, context, kube), signal);
}

async function prepareAndLaunch(
  options: ConnectOptions,
  context: PortForwardContext,
  kube: KubeSession,
): Promise<StartedDaemon> {
  const { check, signal } = context;
  const { client } = kube;
  if (check) await withSpinner("Checking the Service", () => unlessAborted(check(kube), signal));
  const { ensureAgent } = await import("./ensure-agent.ts");
  const { namespace, pod, installed } = await ensureAgent(kube, options.yes === true, signal);
  try {
    return await launch(context, { agentNamespace: namespace, agentPod: pod }, client);
  } catch (error) {
    if (installed) {
      const { uninstallAgent } = await import("../../shared/resources/install/uninstall.ts");
      await withSpinner("Removing the agent again", (progress) => uninstallAgent(client, namespace, progress)).then(
        () => note("Removed the agent again."),
        (failure: unknown) => warn(`The agent stays installed. ${messageOf(failure)}`),
      );
    }
    throw error;
  }
}

async function launch(
  { config: { profile, target }, launcher, getHelper, signal }: PortForwardContext,
  { agentNamespace, agentPod }: AgentLocation,
  client?: KubeClient,
): Promise<StartedDaemon> {
  const seenAt = Date.now();
  const { address: helperAddress } = await unlessAborted(getHelper(), signal);
  const credential = client && (await unlessAborted(client.exportCredential(), signal));
  const location = { agentNamespace, agentPod: Date.now() - seenAt < AGENT_POD_TRUSTED_MS ? agentPod : undefined };
  return launcher.start(
    { profile, target, credential, ...location, stateDir: defaultStateDir(), helperAddress },
    signal,
  );
}

/** Starts a daemon for a relay or an exposed agent. It tries the token first, so that sudo does not ask in vain. */
async function startThroughGateway(
  { config, getHelper, signal }: ConnectContext,
  launcher: DaemonLauncher,
): Promise<StartedDaemon> {
  const target = await loadGatewayTarget(config.profile, process.env);
  const directory = await withSpinner(`Asking ${target.url}`, () => fetchGatewayDirectory(target, signal));
  const profile = chooseClusterAndNamespace(config.profile, directory, target.url);
  const cluster = profile.cluster ? `the cluster "${profile.cluster}" at ` : "the agent at ";
  note(`Connecting to ${cluster}${target.url}, namespace "${profile.namespace}".`);
  const { address: helperAddress } = await unlessAborted(getHelper(), signal);
  return launcher.start({ profile, stateDir: defaultStateDir(), helperAddress }, signal);
}
