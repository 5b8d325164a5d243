import type { ConnectionSummary } from "../../shared/protocol/daemon/api.ts";
import type { GlobalOptions } from "../command.ts";
import { note, warn } from "../output/terminal.ts";
import { type AttachedDaemon, connectCommand } from "./attach.ts";
import type { GetHelper } from "./root/privileges.ts";

/** If the connection does not publish cluster names yet, tries to start a root helper and hands that to the daemon. */
export async function publishClusterNames(
  { daemon, summary }: AttachedDaemon,
  getHelper: GetHelper,
): Promise<ConnectionSummary> {
  if (summary.hosts.published) return summary;
  const { address } = await getHelper();
  return address ? daemon.call("publishNames", { helperAddress: address }) : summary;
}

/** Tells the user why cluster names do not work, unless they chose that with --unprivileged. */
export async function explainClusterNames(
  { hosts }: ConnectionSummary,
  getHelper: GetHelper,
  options: Partial<GlobalOptions> = {},
): Promise<void> {
  if (hosts.problem) warn(`Cluster names work only through the proxy. ${hosts.problem}`);
  if (hosts.warning) warn(hosts.warning);
  const [skipped, ...more] = hosts.published ? hosts.skipped : [];
  if (skipped) {
    const others = more.length > 0 ? ` and ${more.length} more` : "";
    note(`Names left out: ${skipped.name}${others}. \`devtunnel status\` says why.`);
  }
  const { unavailable } = hosts.published || hosts.problem ? { unavailable: undefined } : await getHelper();
  if (!unavailable) return;
  note(`Going on unprivileged, so cluster names work only through the proxy. ${unavailable}`);
  note(`To add them, run \`${process.platform === "win32" ? "" : "sudo "}${connectCommand(options)}\`.`);
}
