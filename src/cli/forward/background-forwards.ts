// This folder holds the two commands that serve cluster addresses on local ports: `forward`, which port-forwards to a
// pod and needs no connection, and `proxy`, which goes through the tunnel. This file starts the forwards that run in a
// background process, for `forward --detach` and for a profile's `forwards`.
import { forwardLogPath, listForwards } from "../../shared/ipc/forwarder-client.ts";
import type { DetachedForward } from "../../shared/protocol/forwarder/api.ts";
import { parseForwardSpec } from "../../shared/protocol/forwarder/forward-spec.ts";
import {
  FORWARDER_LAUNCH_API,
  type ForwarderLaunch,
  type ForwarderLaunchResult,
} from "../../shared/protocol/forwarder/launch.ts";
import type { DeclaredForward, Profile } from "../../shared/protocol/profile.ts";
import { unlessAborted } from "../../shared/util/async.ts";
import { messageOf } from "../../shared/util/errors.ts";
import { defaultStateDir } from "../../shared/util/files/state-folder.ts";
import { builtFile } from "../../shared/util/package.ts";
import { spawnBackground } from "../background-process.ts";
import type { AttachedDaemon } from "../connect/attach.ts";
import { type KubeSession, kubeConfigOfProfile, type ResolvedConfig, withKube } from "../connect/resolve-config.ts";
import { note, warn, withSpinner } from "../output/terminal.ts";

/** Starts the forwards in one background process. If `signal` aborts before they work, that process ends by itself. */
export async function spawnForwarder(
  { client, target }: Pick<KubeSession, "client" | "target">,
  specs: ForwarderLaunch["orders"],
  signal: AbortSignal,
): Promise<ForwarderLaunchResult> {
  const stateDir = defaultStateDir();
  const launch = { target, credential: await client.exportCredential(), stateDir, orders: specs };
  const { child, peer, explain } = spawnBackground({
    name: "forward",
    args: [builtFile("forwarder.js")],
    stateDir,
    logFile: forwardLogPath(stateDir),
    calls: FORWARDER_LAUNCH_API,
  });
  child.unref();
  return unlessAborted(peer.call("start", launch, note), signal)
    .catch(explain)
    .finally(() => peer.close());
}

/** This is shorter than the default of `forward`, because `connect` waits for it. */
const POD_TIMEOUT = "10s";

/** Starts the profile's forwards that are not running yet, and returns all that run. A failure is only a warning. */
export async function startProfileForwards(
  { daemon, summary }: AttachedDaemon,
  profile: Profile,
  signal: AbortSignal,
): Promise<DetachedForward[]> {
  try {
    // The connection's credential spares the user a second login.
    const { kube } = await daemon.call("kube", {});
    const config = kube ?? (await kubeConfigOfProfile({ ...profile, namespace: summary.namespace }));
    return await startMissing({ ...config, profile }, signal);
  } catch (error) {
    signal.throwIfAborted();
    warn(`The profile's forwards did not start. ${messageOf(error)}`);
    return [];
  }
}

async function startMissing(config: ResolvedConfig, signal: AbortSignal): Promise<DetachedForward[]> {
  const { forwards: entries = [] } = config.profile;
  const { context, namespace } = config.target;
  const wanted = new Map(entries.map((entry) => [argumentsOf(entry, namespace), entry]));
  const { forwards } = await listForwards(defaultStateDir());
  const running = forwards.filter((forward) => forward.context === context && wanted.has(forward.declared ?? ""));
  const warnNotStarted = (declared: string | undefined, why: string): void =>
    warn(`The profile's forward "${declared}" did not start. ${why}`);

  const specs = [...wanted].flatMap(([declared, entry]): ForwarderLaunch["orders"] => {
    if (running.some((forward) => forward.declared === declared)) return [];
    try {
      const words = [...(entry.target === undefined ? [] : [entry.target]), ...entry.ports];
      const spec = parseForwardSpec({ ...entry, words, podRunningTimeout: entry.podRunningTimeout ?? POD_TIMEOUT });
      return [{ ...spec, namespace: entry.namespace ?? namespace, declared }];
    } catch (error) {
      warnNotStarted(declared, messageOf(error));
      return [];
    }
  });
  if (specs.length === 0) return running;
  const start = (kube: KubeSession): ReturnType<typeof spawnForwarder> =>
    withSpinner("Starting the profile's forwards", () => spawnForwarder(kube, specs, signal));
  const started = await withKube(config, start, signal);
  for (const { declared, message } of started.failures) warnNotStarted(declared, message);
  return [...running, ...started.forwards];
}

function argumentsOf(
  { target, selector, ports, address, namespace }: DeclaredForward,
  defaultNamespace: string,
): string {
  const where = address ? [`--address ${address.join(",")}`] : [];
  return [target ?? `-l ${selector}`, ...ports, ...where, `-n ${namespace ?? defaultNamespace}`].join(" ");
}
