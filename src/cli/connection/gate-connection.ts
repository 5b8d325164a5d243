import { codeOf, UserError, usageError } from "../../base/errors.ts";
import { suggest } from "../../base/suggest.ts";
import { gateTargetOf } from "../../config/gate-target.ts";
import type { Profile } from "../../config/profile.ts";
import { ALREADY_RUNNING } from "../../daemon/api.ts";
import type { Daemon } from "../../daemon/serve.ts";
import { defaultStateDir } from "../../files/state-folder.ts";
import { readDirectory } from "../../tunnel/gate-client.ts";
import type { Directory } from "../../tunnel/gate-protocol.ts";
import { covers, describeScope } from "../../tunnel/grant.ts";
import { unlessAborted } from "../interruption.ts";
import { note, step } from "../output/terminal.ts";
import type { ConnectOptions, ConnectPlan } from "./new-connection.ts";
import { hostDaemon, spawnDaemon } from "./start-daemon.ts";

type Listed = Directory["clusters"][0];

/** Starts a daemon for a relay or an exposed agent. The token is tried first, before sudo asks for anything. */
export async function startThroughGate(
  options: ConnectOptions,
  { choice, getHelper, signal }: ConnectPlan,
): Promise<{ fresh: boolean; hosted?: Daemon }> {
  const target = await gateTargetOf(choice.profile, process.env);
  const directory = await step(`Asking ${target.url}`, () => readDirectory(target, signal));
  const profile = settle(choice.profile, directory, target.url);
  const cluster = profile.cluster ? `the cluster "${profile.cluster}" at ` : "the agent at ";
  note(`Connecting to ${cluster}${target.url}, namespace "${profile.namespace}".`);
  const { address: helperAddress } = await unlessAborted(getHelper(), signal);
  const launch = { profile, stateDir: defaultStateDir(), helperAddress };
  try {
    if (options.foreground) return { fresh: true, hosted: await hostDaemon(launch, signal) };
    await step("Opening the tunnel", () => spawnDaemon(launch.stateDir).start(launch, signal));
    return { fresh: true };
  } catch (error) {
    if (codeOf(error) === ALREADY_RUNNING) return { fresh: false };
    throw error;
  }
}

/** The profile with its cluster and namespace, which it may leave out where the token has only one choice. */
export function settle(profile: Profile, directory: Directory, url: string): Profile {
  const cluster = clusterFor(profile, directory, url);
  const where = cluster.name ? `the cluster "${cluster.name}" at ${url}` : url;
  const { namespace } = profile;
  if (namespace && !covers(directory.namespaces, namespace)) {
    throw new UserError(`The token is not for the namespace "${namespace}".`, {
      hint: `It is for ${describeScope(directory.namespaces, "namespace")}; choose with --namespace.`,
    });
  }
  const served = [...new Set(cluster.agents.flatMap(({ serves }) => (serves === "all" ? "default" : serves)))];
  const chosen = namespace ?? served.find((name) => served.length === 1 || name === "default");
  if (chosen === undefined && served.length > 0) {
    const hint = `Pass --namespace, or add \`namespace\` to the profile. ${suggest("", served)}`;
    throw usageError(`The profile "${profile.name}" names no namespace, and ${where} has several.`, hint);
  }
  if (chosen === undefined || !cluster.agents.some(({ serves }) => covers(serves, chosen))) {
    const wanted = chosen ? `the namespace "${chosen}"` : "the token's namespaces";
    throw new UserError(`No agent of ${where} serves ${wanted}.`, {
      hint: suggest(chosen ?? "", served) ?? "Whoever runs the cluster finds the reason with `devtunnel agent status`.",
    });
  }
  return { ...profile, cluster: cluster.name, namespace: chosen };
}

function clusterFor({ name: profile, cluster }: Profile, { clusters }: Directory, url: string): Listed {
  const [only] = clusters.length === 1 ? clusters : [];
  if (only && (cluster === undefined || only.name === undefined)) return only;
  const found = clusters.find(({ name }) => name === cluster);
  if (found) return found;
  const names = clusters.flatMap(({ name }) => name ?? []);
  const hint = suggest(cluster ?? "", names) ?? "Ask whoever runs the relay which clusters your token is for.";
  if (cluster === undefined && names.length > 0) {
    throw usageError(`The profile "${profile}" needs "cluster", since ${url} has several.`, hint);
  }
  throw new UserError(`${url} has no cluster ${cluster ? `"${cluster}" ` : ""}that the token is for.`, { hint });
}
