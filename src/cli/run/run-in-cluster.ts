import { hostname } from "node:os";
import type { KubeClient } from "../../shared/kube/client/client.ts";
import { unlessForbidden } from "../../shared/kube/cluster.ts";
import { PODS, type Pod } from "../../shared/kube/objects.ts";
import type { DaemonInterceptRequest } from "../../shared/protocol/daemon/api.ts";
import { userName } from "../../shared/protocol/daemon/identity.ts";
import { FORK_OF_LABEL } from "../../shared/protocol/sandbox/names.ts";
import { NETWORK_POLICIES, policiesEscapedByCopy } from "../../shared/resources/intercept/network-policies.ts";
import { chooseServicePort } from "../../shared/resources/intercept/service-ports.ts";
import { resultWithin, unlessAborted, within } from "../../shared/util/async.ts";
import { durationMs } from "../../shared/util/duration.ts";
import { messageOf, UserError, usageError } from "../../shared/util/errors.ts";
import { parsePortFlags } from "../arguments.ts";
import { withKube } from "../connect/resolve-config.ts";
import { note, warn, withSpinner } from "../output/terminal.ts";
import { pluralize } from "../output/text.ts";
import type { SourceWorkload } from "./environment/source-workload.ts";
import { type FolderChanges, type LocalFolder, listFolder } from "./in-cluster/folder-listing.ts";
import { FolderSync } from "./in-cluster/folder-sync.ts";
import { LEASE_SECONDS, mountsInside } from "./in-cluster/job.ts";
import { type ExecTarget, runRemotely, runRemotelyWithInput } from "./in-cluster/remote-command.ts";
import { assertMayRunPods, TemporaryPod } from "./in-cluster/temporary-pod.ts";
import type { RunConnection } from "./run-connection.ts";
import type { RunContext } from "./run-here.ts";
import { parseSyncs, type RunOptions, type SyncedFolder } from "./run-options.ts";
import { type ChosenContainer, chooseWorkload } from "./workload.ts";

const REMOVE_MS = 5000;
/**
 * Matches the agent's warning that nothing listens yet. That is expected here, because the command starts only after
 * the intercept.
 */
const NOT_LISTENING = /Your requests fail until/;

interface Prepared {
  chosen: ChosenContainer;
  ports: { port: string; podPort: number }[];
  folders: (LocalFolder & SyncedFolder)[];
  timeoutMs: number;
}

/** Runs the command in a temporary pod. Resolves to its exit code once everything has been cleaned up. */
export async function runInCluster(options: RunOptions, context: RunContext): Promise<number> {
  const { flags } = options;
  const { pendingConnection, signal } = context;
  const synced = parseSyncs(flags.sync ?? []);
  const timeoutMs = durationMs(flags.waitTimeout ?? "3m");
  if (!timeoutMs) throw usageError("--wait-timeout must be a length of time, such as 90s or 5m.");

  const inNamespace = async (client: KubeClient, namespace: string): Promise<number> => {
    const prepared = await withSpinner("Reading the workload", async (): Promise<Prepared> => {
      const chosen = await unlessAborted(chooseWorkload(client, namespace, flags), signal);
      const folders = synced.map((each) => ({ ...each, skipped: mountsInside(chosen.container, each.path) }));
      const checks = [assertMayRunPods(client, namespace), ...folders.map((folder) => listFolder(folder))];
      await unlessAborted(Promise.all(checks), signal);
      return { chosen, folders, timeoutMs, ports: podPorts(options, chosen) };
    });
    const connection = await pendingConnection.open();
    return inTemporaryPod(client, options, prepared, connection, context).finally(connection.close);
  };
  return withKube(
    await pendingConnection.kube(),
    ({ client, target }) => inNamespace(client, target.namespace),
    signal,
  );
}

async function inTemporaryPod(
  client: KubeClient,
  options: RunOptions,
  { chosen: { source, container }, ports, folders, timeoutMs }: Prepared,
  connection: RunConnection,
  { signal, handOverSignals }: RunContext,
): Promise<number> {
  const pod = new TemporaryPod(client, {
    source,
    container: container.name,
    image: options.flags.image,
    synced: folders.map(({ path }) => path),
    variables: { DEVTUNNEL_ROUTING_KEY: connection.key, ...options.variables },
    owner: `${userName()}@${hostname()}`,
  });
  try {
    const starting = `Starting a copy of ${source.name}`;
    const { metadata } = await withSpinner(starting, (progress) =>
      unlessAborted(pod.start(timeoutMs, progress, signal), signal),
    );
    const { name, namespace, uid } = metadata;
    note(`Started the temporary pod ${name}.`);
    await unlessAborted(warnOfPolicies(client, source, metadata), signal);
    const target: ExecTarget = {
      namespace,
      pod: name,
      container: container.name,
      signal: AbortSignal.any([signal, pod.lost]),
    };
    const syncs = await withSpinner("Uploading", () =>
      Promise.all(folders.map((folder) => upload(client, target, folder))),
    );
    const routes: DaemonInterceptRequest["ports"] = ports.map(({ port, podPort }) => ({
      port,
      to: { host: name, port: podPort, remote: "pod", cleanup: uid },
    }));
    await connection.intercept(routes, (warning) => NOT_LISTENING.test(warning));
    signal.throwIfAborted();

    for (const sync of syncs) void sync.watch(syncReport(), target.signal);
    handOverSignals();
    const code = await runRemotely(client, target, options.command, folders[0]?.path ?? "/");
    if (code === 137) await explainKill(client, target);
    return code;
  } finally {
    // The intercept ends first, so that requests go back to the real pods before the temporary one is deleted.
    await resultWithin(REMOVE_MS, connection.leave());
    await within(REMOVE_MS, pod.close(), () => new Error("The cluster does not respond.")).catch((error: unknown) =>
      warn(`The temporary pod ends by itself in ${LEASE_SECONDS} s. ${messageOf(error)}`),
    );
  }
}

async function warnOfPolicies(
  client: KubeClient,
  source: SourceWorkload,
  { namespace, labels }: Pod["metadata"],
): Promise<void> {
  const policies = (await unlessForbidden(client.list(NETWORK_POLICIES, { namespace }))) ?? [];
  for (const { metadata } of policiesEscapedByCopy(policies, source.pod.metadata.labels, labels)) {
    warn(
      `The NetworkPolicy ${metadata.name} covers ${source.name}, and not this copy. ` +
        `Give pods labelled ${FORK_OF_LABEL}=${labels[FORK_OF_LABEL]} a policy of their own.`,
    );
  }
}

/** Maps each intercepted port to the Service's targetPort, unless the user gave another port of the pod. */
function podPorts(
  { flags: { port: typed = [], to }, intercepted }: RunOptions,
  { service, source }: ChosenContainer,
): Prepared["ports"] {
  if (!service || !intercepted) return [];
  const declared = source.pod.spec.containers.flatMap(({ ports }) => ports);
  return (typed.length > 0 ? typed : [undefined]).map((text) => {
    const hasOwn = text?.includes("=") === true;
    const [given] = hasOwn || to !== undefined ? parsePortFlags(text ? [text] : [], hasOwn ? undefined : to) : [];
    if (given && given.to.host !== "localhost")
      throw usageError("With --in-cluster, an address is just a port of the pod.");
    const named = { metadata: { name: intercepted.service }, spec: service };
    const { port, targetPort = port } = chooseServicePort(named, given ? given.port : text);
    const targetPortNumber =
      typeof targetPort === "number" ? targetPort : declared.find(({ name }) => name === targetPort)?.containerPort;
    const podPort = given?.to.port ?? targetPortNumber;
    if (podPort) return { port: String(port), podPort };
    throw new UserError(`${source.name} has no port named "${targetPort}".`, { hint: "Give its number with --to." });
  });
}

async function upload(client: KubeClient, target: ExecTarget, folder: LocalFolder & SyncedFolder): Promise<FolderSync> {
  const sync = new FolderSync(folder, folder.path, (command, input) =>
    runRemotelyWithInput(client, target, command, input),
  );
  const { sent } = await sync.push();
  const files = sent.filter(([, { type }]) => type !== "directory");
  const kept = folder.skipped.length > 0 ? ` The pod keeps its own ${folder.skipped.join(", ")}.` : "";
  note(`Uploaded ${pluralize(files.length, "file")} to ${folder.path}.${kept}`);
  return sync;
}

function syncReport(): Parameters<FolderSync["watch"]>[0] {
  let problem: string | undefined;
  return {
    synced({ removed, sent }: FolderChanges): void {
      problem = undefined;
      const [first, ...more] = new Set([...sent.map(([path]) => path), ...removed]);
      note(`Synced ${first}${more.length > 0 ? ` and ${more.length} more` : ""}.`);
    },
    failed(error: unknown): void {
      if (problem !== messageOf(error)) warn(`The pod's files are behind. ${messageOf(error)}`);
      problem = messageOf(error);
    },
  };
}

async function explainKill(client: KubeClient, { namespace, pod }: ExecTarget): Promise<void> {
  const now = await client.get(PODS, namespace, pod);
  if (!now || now.metadata.deletionTimestamp) note("The temporary pod was deleted, and the command with it.");
}
