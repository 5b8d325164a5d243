import tlds from "tlds";
import type { ServiceEntry } from "../../shared/kube/service-entries.ts";
import { isDnsName, isLocalhost, MAX_ADDRESSES, MAX_PORTS } from "../../shared/protocol/helper/api.ts";

/** Something that gets a loopback address of its own: a Service, or one pod of a headless Service. */
export interface NameTarget {
  /** Identifies the target, in the form `service.namespace` or `pod.service.namespace`. */
  id: string;
  /** The full name, which the agent dials. */
  host: string;
  names: string[];
  /** The list is empty if the Service declares no ports, like most Services of the type ExternalName. */
  ports: number[];
}

export interface SkippedName {
  name: string;
  reason: string;
}

export interface NameRules {
  namespace: string;
  chosenNamespaces: readonly string[];
  clusterDomain: string;
  /** This machine's host name, which a Service must not shadow. */
  hostname: string;
}

export const TOP_LEVEL_DOMAINS = new Set([...tlds, "local"]);

/** Decides which names each target gets. When a limit is reached, or two targets want one name, the earlier wins. */
export function planNames(
  entries: readonly ServiceEntry[],
  rules: NameRules,
): { targets: NameTarget[]; skipped: SkippedName[] } {
  const targets: NameTarget[] = [];
  const skipped: SkippedName[] = [];
  const given = new Set<string>();
  let portCount = 0;

  for (const { entry, short } of inOrderOfPrecedence(entries, rules)) {
    const id = `${short}.${entry.namespace}`;
    const host = `${id}.svc.${rules.clusterDomain}`;
    const ports = [...new Set(entry.ports)].filter((port) => Number.isInteger(port) && port > 0 && port < 65536);
    if (given.has(host)) continue;
    if (!isDnsName(host) || isLocalhost(host)) {
      skipped.push({ name: host.replace(/[^!-~]/g, "?"), reason: "it is not a valid name" });
    } else if (targets.length >= MAX_ADDRESSES || portCount + (ports.length || 1) > MAX_PORTS) {
      const reason = `the limit is ${MAX_ADDRESSES} addresses and ${MAX_PORTS} ports; list "namespaces" in your profile`;
      skipped.push({ name: id, reason });
    } else {
      const names = [host];
      for (const name of [`${id}.svc`, id, ...(entry.namespace === rules.namespace ? [short] : [])]) {
        const reason = given.has(name) ? "another Service has it" : reasonToSkip(name, name === id, rules);
        if (reason) skipped.push({ name, reason });
        else names.push(name);
      }
      for (const name of names) given.add(name);
      portCount += ports.length || 1;
      targets.push({ id, host, names, ports });
    }
  }
  return { targets, skipped };
}

function isChosen(namespace: string, rules: NameRules): boolean {
  return namespace === rules.namespace || rules.chosenNamespaces.includes(namespace);
}

/** The connection's namespace comes first, and within each group Services come before pods. */
function inOrderOfPrecedence(
  entries: readonly ServiceEntry[],
  rules: NameRules,
): { entry: ServiceEntry; short: string }[] {
  const key = ({ name, namespace }: ServiceEntry): string => `${namespace} ${name}`;
  const sorted = entries.toSorted((a, b) => (key(a) < key(b) ? -1 : 1));
  const own = sorted.filter((entry) => entry.namespace === rules.namespace);
  const others = sorted.filter((entry) => entry.namespace !== rules.namespace);
  return [own, others].flatMap((group) => [
    ...group.map((entry) => ({ entry, short: entry.name })),
    ...group.flatMap((entry) => entry.pods.toSorted().map((pod) => ({ entry, short: `${pod}.${entry.name}` }))),
  ]);
}

/**
 * A short name must not shadow this machine or a public site. For example, the Service `web` in the namespace `dev`
 * gets the name `web.dev` only if the user chose that namespace.
 */
function reasonToSkip(name: string, endsInNamespace: boolean, rules: NameRules): string | undefined {
  if (isLocalhost(name) || name === rules.hostname.toLowerCase()) return "it names this machine";
  const last = name.slice(name.lastIndexOf(".") + 1);
  if (last === name || !TOP_LEVEL_DOMAINS.has(last) || (endsInNamespace && isChosen(last, rules))) return undefined;
  return `.${last} is a public top-level domain`;
}
