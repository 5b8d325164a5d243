// The options that the sandbox, route group and plugin commands share, and how a spec file chooses the cluster and
// namespace when the flags do not.

import { Option } from "@commander-js/extra-typings";
import * as v from "valibot";
import { readConfigFile } from "../../shared/config/config-file.ts";
import { readKubeconfig } from "../../shared/kube/config/kubeconfig-files.ts";
import { DnsLabel } from "../../shared/protocol/sandbox/fields.ts";
import { type SandboxSpec, workloadsOf } from "../../shared/protocol/sandbox/spec.ts";
import { usageError } from "../../shared/util/errors.ts";
import { suggest } from "../../shared/util/suggest.ts";
import { quoted } from "../../shared/util/text.ts";
import { collect, type GlobalOptions } from "../command.ts";
import { findDaemon, hasClusterFlags } from "../connect/attach.ts";
import { resolveConnectionConfig, usesPortForward } from "../connect/resolve-config.ts";
import { note } from "../output/terminal.ts";
import type { SpecFile } from "./spec-file.ts";

export const SET_FLAG = new Option(
  "--set <name=value>",
  "replace @{name} in the file with this value; repeatable",
).argParser(collect);

/** The flags of every `apply` command. */
export const SPEC_FILE_FLAGS = [
  new Option("-f, --filename <file>", "a YAML or JSON file, or - for stdin").makeOptionMandatory(),
  SET_FLAG,
] as const;

export function parseName(name: string): string {
  if (v.is(DnsLabel, name)) return name;
  throw usageError(`${quoted(name)} is not a name.`, "One has up to 63 lower-case letters, digits and hyphens.");
}

/**
 * Returns the options with the profile that the file's `spec.cluster` names, unless a flag already chooses one. If the
 * user has no profiles and the name is not a kube context either, it is taken for another tool's cluster name and
 * ignored.
 */
export async function withClusterOf<O extends GlobalOptions>(
  options: O,
  { spec, fieldError }: SpecFile<{ cluster?: string | undefined }>,
): Promise<O> {
  const { cluster } = spec;
  if (!cluster || options.profile || options.context) return options;
  const profiles = (await readConfigFile(options.config, process.env))?.profiles ?? [];
  const profile = profiles.find(({ name }) => name === cluster) ?? profiles.find((each) => each.cluster === cluster);
  if (profile) return { ...options, profile: profile.name };
  const names = profiles.map(({ name }) => name);
  if (names.length > 0) {
    const hint = `${suggest(cluster, names)} --profile overrides the file.`;
    throw fieldError(["cluster"], `is "${cluster}", and there is no such profile`, hint);
  }
  const { contexts } = await readKubeconfig(options.kubeconfig, process.env);
  if (contexts.has(cluster)) return { ...options, profile: cluster };
  note(`There is no profile or kube context "${cluster}", so the current one is used.`);
  return options;
}

/**
 * Returns the options with the namespace whose agent should get the sandbox. An agent usually serves one namespace, so
 * a sandbox with no workload in the default namespace goes to the agent of its first workload. In that case, `usual` is
 * the default namespace that was passed over.
 */
export async function withNamespaceOf<O extends GlobalOptions>(
  options: O,
  spec: SandboxSpec,
): Promise<{ options: O; usual?: string | undefined }> {
  const used = workloadsOf(spec).map(({ of }) => of.namespace);
  if (options.namespace || used.length === 0) return { options };
  const usual = await defaultNamespace(options);
  return usual && used.includes(usual) ? { options } : { options: { ...options, namespace: used[0] }, usual };
}

async function defaultNamespace(options: GlobalOptions): Promise<string | undefined> {
  const attached = hasClusterFlags(options) ? undefined : await findDaemon();
  attached?.daemon.close();
  if (attached) return attached.summary.namespace;
  const config = await resolveConnectionConfig(options);
  return usesPortForward(config) ? config.target.namespace : config.profile.namespace;
}
