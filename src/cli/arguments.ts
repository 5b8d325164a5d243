// Parses the arguments that several commands take: a Service, a local address and ports.

import { isIPv6 } from "node:net";
import type { DaemonInterceptRequest, LocalAddress } from "../shared/protocol/daemon/api.ts";
import { serviceNameOfWorkload, WORKLOAD_KINDS } from "../shared/protocol/router/workload-name.ts";
import { usageError } from "../shared/util/errors.ts";
import { quoted } from "../shared/util/text.ts";

export interface ServiceArgument {
  service: string;
  /** If this is undefined, the connection's namespace is used. */
  namespace: string | undefined;
}

const LABEL = "[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?";
const SERVICE = new RegExp(`^(?:(?:svc|services?)/)?(${LABEL})(?:\\.(${LABEL})(?:\\.svc(?:\\.[a-z0-9.-]*)?)?)?$`);
const NAME = new RegExp(`^${LABEL}$`);
const ADDRESS = /^(?:http:\/\/)?(?:(?:\[([^\]]+)\]|([\w.-]*)):)?(\d+)\/?$/i;

/** Reads `name`, `name.namespace` or `svc/name`. `flag` is the value of --namespace. */
export function parseService(text: string, flag: string | undefined): ServiceArgument {
  const [, service, namespace] = SERVICE.exec(text.toLowerCase()) ?? [];
  if (!service) throw usageError(`${quoted(text)} is not a Service.`, "Write it as name, name.namespace or svc/name.");
  if (flag && !NAME.test(flag)) throw usageError(`${quoted(flag)} is not a valid namespace.`);
  if (namespace && flag && namespace !== flag) {
    throw usageError(`${quoted(text)} is in the namespace "${namespace}", but --namespace says "${flag}".`);
  }
  return { service, namespace: namespace ?? (flag || undefined) };
}

const MAX_NAME_LENGTH = 63;
/** The names that kubectl accepts for each kind, besides its plural. */
const SHORT_KINDS = new Map([
  ["deploy", "deployment"],
  ["sts", "statefulset"],
  ["ds", "daemonset"],
  ["rs", "replicaset"],
]);

/** Splits `KIND/NAME` as kubectl does. The kind is returned in full and in the singular, as in `deployment`. */
export function splitKindAndName(text: string): { kind: string; name: string } | undefined {
  const [, kind, name] = /^([a-z]+)(?:\.(?:v1\.)?apps)?\/(.*)$/s.exec(text.toLowerCase()) ?? [];
  return kind === undefined || name === undefined
    ? undefined
    : { kind: SHORT_KINDS.get(kind) ?? kind.replace(/s$/, ""), name };
}

/** Reads what `parseService` reads, or a workload such as `deployment/worker`, which gets the name it has on the wire. */
export function parseServiceOrWorkload(text: string, flag: string | undefined): ServiceArgument {
  const typed = splitKindAndName(text);
  if (!typed || ["svc", "service"].includes(typed.kind)) return parseService(text, flag);
  const kind = WORKLOAD_KINDS.find((each) => each === typed.kind);
  if (!kind) {
    throw usageError(
      `${quoted(text)} is not a Service, nor a workload whose requests can be taken.`,
      "Write it as name, name.namespace, deployment/name, statefulset/name or daemonset/name.",
    );
  }
  const maxLength = MAX_NAME_LENGTH - serviceNameOfWorkload({ kind, name: "" }).length;
  const [name = "", namespace = flag, ...rest] = typed.name.split(".");
  if (!NAME.test(name) || name.length > maxLength || rest.length > 0 || (flag && namespace !== flag)) {
    throw usageError(
      `${quoted(text)} cannot be used: the name of a ${kind} must be up to ${maxLength} letters, digits and hyphens.`,
      "What follows a dot is read as the namespace. If the name does not fit, name a Service that selects its pods.",
    );
  }
  return parseService(serviceNameOfWorkload({ kind, name }), namespace);
}

/** Reads `host:port`, `:port`, `port` or `http://host:port`. */
export function parseLocalAddress(text: string): LocalAddress {
  if (/^https:/i.test(text)) {
    throw usageError(`${quoted(text)} cannot be used: requests go on as they came, without added TLS.`, ADDRESS_HINT);
  }
  const [, ipv6, name, port] = ADDRESS.exec(text) ?? [];
  if (!port || (ipv6 !== undefined && !isIPv6(ipv6)) || (name?.length ?? 0) > 253) {
    throw usageError(`${quoted(text)} is not a local address.`, ADDRESS_HINT);
  }
  return { host: ipv6 ?? (name?.toLowerCase() || "localhost"), port: parsePortNumber(port) };
}

const ADDRESS_HINT = "Write it as host:port, :port or port, such as localhost:8000.";

/** Pairs each `--port PORT[=ADDR]` with its address, which is `--to` unless it has its own. */
export function parsePortFlags(ports: string[], to: string | undefined): DaemonInterceptRequest["ports"] {
  const shared = to === undefined ? undefined : parseLocalAddress(to);
  const requireShared = (what: string): LocalAddress => {
    if (shared) return shared;
    throw usageError(`${what} needs a local address to send requests to.`, "Add one, such as --to localhost:8000.");
  };
  if (ports.length === 0) return [{ to: requireShared("An intercept") }];
  if (shared && ports.every((text) => text.includes("="))) {
    throw usageError("--to would go unused, since each --port has an address of its own.", "Leave one of them out.");
  }
  const seen = new Set<string>();
  return ports.map((text) => {
    const [, given = "", address] = /^([^=]*)(?:=(.*))?$/s.exec(text) ?? [];
    if (!NAME.test(given)) {
      throw usageError(
        `--port ${quoted(text)} names no port.`,
        "Write it as --port 80, --port http or --port 80=:8000.",
      );
    }
    const port = /^\d+$/.test(given) ? String(parsePortNumber(given)) : given;
    if (seen.has(port)) throw usageError(`--port ${port} is given twice.`);
    seen.add(port);
    return { port, to: address === undefined ? requireShared(`--port ${port}`) : parseLocalAddress(address) };
  });
}

export function parsePortNumber(digits: string): number {
  const port = Number(digits);
  if (port < 1 || port > 65535) throw usageError(`${digits} is not a port: ports go from 1 to 65535.`);
  return port;
}
