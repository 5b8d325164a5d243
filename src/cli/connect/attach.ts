// Finds the running daemon for a command, and checks that the command's flags mean the cluster that it is connected to.
import { type DaemonClient, dialDaemon } from "../../shared/ipc/daemon-client.ts";
import type { ConnectionSummary, Destination } from "../../shared/protocol/daemon/api.ts";
import { codeOf, UserError } from "../../shared/util/errors.ts";
import { defaultStateDir } from "../../shared/util/files/state-folder.ts";
import type { GlobalOptions } from "../command.ts";
import { shellQuote } from "../output/text.ts";
import type { ResolvedConnectionConfig } from "./resolve-config.ts";

/** A command's client of the running daemon. Its socket closes when the command's process ends. */
export interface AttachedDaemon {
  daemon: DaemonClient;
  summary: ConnectionSummary;
}

const CLUSTER_FLAGS = ["config", "profile", "kubeconfig", "context"] as const;

/** Returns undefined if no daemon runs, or if one was starting and has failed. */
export async function findDaemon(): Promise<AttachedDaemon | undefined> {
  const daemon = await dialDaemon(defaultStateDir());
  return daemon?.call("summary", {}).then(
    (summary) => ({ daemon, summary }),
    async (error: unknown) => {
      if (codeOf(error) === "invalid-message") throw reconnectError({}, "Another version of devtunnel is connected.");
      await daemon.closed;
      return undefined;
    },
  );
}

export async function requireDaemon(options: GlobalOptions): Promise<AttachedDaemon> {
  const attached = await findDaemon();
  if (!attached) throw new UserError("devtunnel is not connected.", { hint: `Run \`${connectCommand(options)}\`.` });
  await assertFlagsMatchConnection(options, attached.summary);
  return attached;
}

export function hasClusterFlags(options: GlobalOptions): boolean {
  return CLUSTER_FLAGS.some((flag) => options[flag]);
}

export function flagsMatchConnection(options: GlobalOptions, connected: Destination): Promise<boolean> {
  return assertFlagsMatchConnection(options, connected).then(
    () => true,
    () => false,
  );
}

/**
 * Throws if the flags name another cluster or profile. A command without such flags uses the connection, even if the
 * current kube context has changed since it was made.
 */
export async function assertFlagsMatchConnection(options: GlobalOptions, connected: Destination): Promise<void> {
  if (!hasClusterFlags(options)) return;
  const namesOnlyThatProfile =
    options.profile === connected.profile && CLUSTER_FLAGS.filter((flag) => options[flag]).length === 1;
  if (namesOnlyThatProfile) return;
  const { resolveConnectionConfig } = await import("./resolve-config.ts");
  assertSameCluster(options, connected, await resolveConnectionConfig(options));
}

export function assertSameCluster(
  options: GlobalOptions,
  connected: Destination,
  { profile, target }: ResolvedConnectionConfig,
): void {
  // It is enough to name the connection's context, even if the default profile now has another name.
  const sameProfile = profile.name === connected.profile || (options.context && !options.profile);
  if (sameProfile && target.context === connected.context && target.server === connected.server) return;
  const wanted = { profile: profile.name, context: target.context, server: target.server };
  const differing = (["profile", "context", "server"] as const).find((field) => wanted[field] !== connected[field]);
  const field = differing ?? "profile";
  throw reconnectError(
    options,
    `devtunnel is connected to the ${field} "${connected[field]}", not "${wanted[field]}".`,
  );
}

export function reconnectError(options: Partial<GlobalOptions>, message: string): UserError {
  return new UserError(message, {
    hint: `To switch, run \`devtunnel disconnect\` and then \`${connectCommand(options)}\`.`,
  });
}

/** Turns the error for a call that the daemon does not know into advice to reconnect. Other errors pass unchanged. */
export function explainOlderDaemon(options: Partial<GlobalOptions>, error: unknown): unknown {
  return codeOf(error) === "unknown-call" ? reconnectError(options, "An older devtunnel is connected.") : error;
}

export function connectCommand(options: Partial<GlobalOptions>): string {
  const flags = [...CLUSTER_FLAGS, "namespace" as const].flatMap((flag) => {
    const value = options[flag];
    return value ? [`--${flag}`, shellQuote(value)] : [];
  });
  return ["devtunnel connect", ...flags].join(" ");
}
