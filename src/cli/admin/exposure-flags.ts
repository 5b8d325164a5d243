import { isIP } from "node:net";
import { EXPOSURES } from "../../shared/gateway/exposure-kinds.ts";
import type { Exposure } from "../../shared/gateway/pod-settings.ts";
import { parsePreviewUrl } from "../../shared/gateway/preview-address.ts";
import { usageError } from "../../shared/util/errors.ts";
import { quoted } from "../../shared/util/text.ts";

export interface ExposureFlags {
  expose?: Exposure["kind"] | "none";
  host?: string;
  domain?: string;
  pathPrefix?: string;
  previewUrl?: string;
  tlsSecret?: string;
  nodePort?: string;
  ingressClass?: string;
  annotation?: string[];
}

type Detail = Exclude<keyof ExposureFlags, "expose">;
type Kind = Exposure["kind"];

const HOST_ROUTED: Kind[] = ["ingress", "route", "secureRoute"];

/** The kinds with which each flag means something. */
const GOES_WITH: Record<Detail, readonly Kind[]> = {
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

/** Nothing, without --expose. `owner` is what --domain makes a host name from. */
export function parseExposure(
  flags: ExposureFlags,
  owner: { name: string; namespace: string },
): Exposure | "none" | undefined {
  const { expose: kind, domain, tlsSecret, ingressClass } = flags;
  for (const [detail, kinds] of Object.entries(GOES_WITH) as [Detail, Kind[]][]) {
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

/** With a slash in front and none behind. Nothing, for the root. */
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
