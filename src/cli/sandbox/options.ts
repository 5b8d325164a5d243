import * as v from "valibot";
import { readConfigFile } from "../../shared/config/config-file.ts";
import { readKubeconfig } from "../../shared/kube/config/kubeconfig-files.ts";
import { DnsLabel } from "../../shared/protocol/sandbox/fields.ts";
import { type SandboxSpec, workloadsOf } from "../../shared/protocol/sandbox/spec.ts";
import { usageError } from "../../shared/util/errors.ts";
import { suggest } from "../../shared/util/suggest.ts";
import { quoted } from "../../shared/util/text.ts";
import type { GlobalOptions } from "../command.ts";
import { findDaemon, hasClusterFlags } from "../connect/attach.ts";
import { resolveConnectionConfig, usesPortForward } from "../connect/resolve-config.ts";
import { note } from "../output/terminal.ts";
import type { SpecFile } from "./spec-file.ts";

export interface SpecFileOptions extends GlobalOptions {
  filename: string;
  set?: string[];
}

export function parseName(name: string): string {
  if (v.is(DnsLabel, name)) return name;
  throw usageError(`${quoted(name)} is not a name.`, "One has up to 63 lower-case letters, digits and hyphens.");
}

// Which cluster and namespace a file means, where the flags do not say.

/**
 * The flags, with the profile that a file's `cluster` names. Where no file has profiles, a name that is no kube context
 * either is only a label from another tool.
 */
export async function withClusterOf<O extends GlobalOptions>(
  options: O,
  { spec, fieldError: fault }: SpecFile<{ cluster?: string | undefined }>,
): Promise<O> {
  const { cluster } = spec;
  if (!cluster || options.profile || options.context) return options;
  const profiles = (await readConfigFile(options.config, process.env))?.profiles ?? [];
  const profile = profiles.find(({ name }) => name === cluster) ?? profiles.find((each) => each.cluster === cluster);
  if (profile) return { ...options, profile: profile.name };
  const names = profiles.map(({ name }) => name);
  if (names.length > 0) {
    const hint = `${suggest(cluster, names)} --profile overrides the file.`;
    throw fault(["cluster"], `is "${cluster}", and there is no such profile`, hint);
  }
  const { contexts } = await readKubeconfig(options.kubeconfig, process.env);
  if (contexts.has(cluster)) return { ...options, profile: cluster };
  note(`There is no profile or kube context "${cluster}", so the current one is used.`);
  return options;
}

/**
 * An agent usually serves one namespace. So a sandbox with no workload in the usual one, which `usual` then names, is
 * taken to the agent of its first workload.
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
  const choice = await resolveConnectionConfig(options);
  return usesPortForward(choice) ? choice.target.namespace : choice.profile.namespace;
}
