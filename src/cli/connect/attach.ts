import { type DaemonClient, dialDaemon } from "../../shared/ipc/daemon-client.ts";
import type { ConnectionSummary, Destination } from "../../shared/protocol/daemon/api.ts";
import { codeOf, UserError } from "../../shared/util/errors.ts";
import { defaultStateDir } from "../../shared/util/files/state-folder.ts";
import type { GlobalOptions } from "../command.ts";
import { shellQuote } from "../output/text.ts";
import type { ResolvedConnectionConfig } from "./resolve-config.ts";

/** The running daemon. The command's end closes it. */
export interface AttachedDaemon {
  daemon: DaemonClient;
  summary: ConnectionSummary;
}

const CLUSTER_FLAGS = ["config", "profile", "kubeconfig", "context"] as const;

/** Nothing if no daemon runs, or the one that was starting has failed. */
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

/** A command that names no cluster means the connection, whatever the current kube context has become since. */
export async function assertFlagsMatchConnection(options: GlobalOptions, connected: Destination): Promise<void> {
  if (!hasClusterFlags(options)) return;
  const byNameAlone =
    options.profile === connected.profile && CLUSTER_FLAGS.filter((flag) => options[flag]).length === 1;
  if (byNameAlone) return;
  const { resolveConnectionConfig: chooseConnection } = await import("./resolve-config.ts");
  assertSameCluster(options, connected, await chooseConnection(options));
}

export function assertSameCluster(
  options: GlobalOptions,
  connected: Destination,
  { profile, target }: ResolvedConnectionConfig,
): void {
  // Naming the connection's context is enough, also where the default profile has another name.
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

/** Explains the error of a call that the daemon does not know. Any other is returned as it is. */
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
