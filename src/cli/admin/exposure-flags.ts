// The flags that expose an agent or a relay outside the cluster, through a Service, an Ingress or a Route.

import { isIP } from "node:net";
import { Option } from "@commander-js/extra-typings";
import { EXPOSURES } from "../../shared/gateway/exposure-kinds.ts";
import type { Exposure } from "../../shared/gateway/pod-settings.ts";
import { parsePreviewUrl } from "../../shared/gateway/preview-address.ts";
import { usageError } from "../../shared/util/errors.ts";
import { quoted } from "../../shared/util/text.ts";
import { collect, type FlagValues } from "../command.ts";

export const PATH_PREFIX_FLAG = new Option("--path-prefix <path>", "serve below this path, such as /devtunnel");

export const PREVIEW_URL_FLAG = new Option(
  "--preview-url <url>",
  "where browsers open preview links, such as https://*.preview.example.com; or none",
);

/** These flags refine --expose. Each command declares that flag itself, because only an agent's may be "none". */
export const EXPOSURE_DETAIL_FLAGS = [
  new Option("--host <name>", "the host name to expose it under"),
  new Option("--domain <name>", "expose it under a name of its own in this domain").conflicts("host"),
  new Option("--tls-secret <name>", "the Secret that holds its certificate"),
  PREVIEW_URL_FLAG,
  PATH_PREFIX_FLAG,
  new Option("--node-port <port>", "the node port, in place of one that the cluster picks"),
  new Option("--ingress-class <name>", "the class of the Ingress"),
  new Option("--annotation <key=value>", "annotate the Ingress or Route, or else the Service; repeatable").argParser(
    collect,
  ),
] as const;

type ExposureFlags = FlagValues<typeof EXPOSURE_DETAIL_FLAGS> & { expose?: Kind | "none" };

type Detail = Exclude<keyof ExposureFlags, "expose">;
type Kind = Exposure["kind"];

const HOST_ROUTED: Kind[] = ["ingress", "route", "secureRoute"];

/** For each flag, the values of --expose that it may be used with. */
const ALLOWED_KINDS: Record<Detail, readonly Kind[]> = {
  host: ["nodePort", ...HOST_ROUTED],
  domain: HOST_ROUTED,
  pathPrefix: EXPOSURES,
  previewUrl: EXPOSURES,
  tlsSecret: EXPOSURES.filter((kind) => kind !== "route"),
  nodePort: ["nodePort"],
  ingressClass: ["ingress"],
  annotation: EXPOSURES,
};

const DNS_NAME = /^(?=.{1,253}$)[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?(\.[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?)*$/;
const ANNOTATION = /^(?<key>(?:[a-z0-9.-]{1,253}\/)?[A-Za-z0-9](?:[\w.-]{0,61}[A-Za-z0-9])?)=(?<value>.*)$/s;

/** Returns undefined without --expose. --domain builds the host name from the name and namespace of `owner`. */
export function parseExposure(
  flags: ExposureFlags,
  owner: { name: string; namespace: string },
): Exposure | "none" | undefined {
  const { expose: kind, domain, tlsSecret, ingressClass } = flags;
  for (const [detail, kinds] of Object.entries(ALLOWED_KINDS) as [Detail, Kind[]][]) {
    if (flags[detail] === undefined || kinds.some((each) => each === kind)) continue;
    const flag = detail.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
    throw usageError(`--${flag} goes with --expose ${kinds.join(", ").replace(/, (?!.*,)/, " or ")}.`);
  }
  if (kind === undefined || kind === "none") return kind;

  const host = (domain === undefined ? flags.host : `${owner.name}-${owner.namespace}.${domain}`)?.toLowerCase();
  const pathPrefix = parsePathPrefix(flags.pathPrefix);
  if (kind === "ingress" && host === undefined) throw usageError("--expose ingress needs --host or --domain.");
  if (host !== undefined && !(isIP(host) ? kind === "nodePort" : DNS_NAME.test(host))) {
    throw usageError(`${quoted(host)} is not a host name.`, "Write it as tunnel.example.com.");
  }
  for (const name of [tlsSecret, ingressClass]) {
    if (name !== undefined && !DNS_NAME.test(name)) throw usageError(`${quoted(name)} cannot name an object.`);
  }
  if (kind === "secureRoute" && tlsSecret && pathPrefix) {
    throw usageError(
      "A Route that passes TLS through to the pod cannot have a path.",
      "Leave out one of the two flags.",
    );
  }
  const annotations = flags.annotation && Object.fromEntries(flags.annotation.map(parseAnnotation));
  const [nodePort, previewUrl] = [parseNodePort(flags.nodePort), parsePreviewUrl(flags.previewUrl)];
  return { kind, host, pathPrefix, previewUrl, tlsSecret, nodePort, ingressClass, annotations };
}

/** Returns the prefix with a leading slash and no trailing one, or undefined for the root path. */
export function parsePathPrefix(typed = ""): string | undefined {
  const segments = typed.split("/").filter(Boolean);
  if (!segments.every((segment) => /^[\w~-][\w.~-]*$/.test(segment))) {
    throw usageError(`${quoted(typed)} is not a plain path.`, "Write it as --path-prefix /devtunnel.");
  }
  return segments.length > 0 ? `/${segments.join("/")}` : undefined;
}

function parseNodePort(typed: string | undefined): number | undefined {
  if (typed === undefined) return undefined;
  if (/^[1-9]\d*$/.test(typed) && Number(typed) <= 65535) return Number(typed);
  throw usageError(`${quoted(typed)} is not a port.`, "Most clusters take node ports from 30000 to 32767.");
}

function parseAnnotation(typed: string): [string, string] {
  const { key, value = "" } = ANNOTATION.exec(typed)?.groups ?? {};
  if (key) return [key, value];
  throw usageError(`${quoted(typed)} is not an annotation.`, "Write it as --annotation example.com/key=value.");
}
