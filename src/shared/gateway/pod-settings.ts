// The settings that tell an agent's or a relay's pod how it is exposed and which relay to use. The installer passes
// each one as JSON in an environment variable.

import * as v from "valibot";
import { UserError } from "../util/errors.ts";
import { EXPOSURES } from "./exposure-kinds.ts";
import type { GatewayOptions } from "./gateway.ts";

export const EXPOSURE_VARIABLE = "DEVTUNNEL_EXPOSURE";
export const RELAY_VARIABLE = "DEVTUNNEL_RELAY";

/** The container port of the gateway. */
export const GATEWAY_PORT = 47102;

/** The folders in which the pod's Secrets are mounted. */
export const TLS_FOLDER = "/devtunnel-tls";
export const RELAY_TOKEN_FOLDER = "/devtunnel-relay";
export const RELAY_TOKEN_KEY = "token";

const Text = v.optional(v.string());

export const Exposure = v.object({
  kind: v.picklist(EXPOSURES),
  host: Text,
  pathPrefix: Text,
  previewUrl: Text,
  tlsSecret: Text,
  nodePort: v.optional(v.number()),
  ingressClass: Text,
  annotations: v.optional(v.record(v.string(), v.string())),
});
export type Exposure = v.InferOutput<typeof Exposure>;

export const RelaySetting = v.object({
  url: v.string(),
  /** The CA certificate to trust for the relay, in PEM. */
  ca: Text,
  /** A value that changes with the token, so that replacing the token rolls out a new pod. */
  tokenMark: Text,
});
export type RelaySetting = v.InferOutput<typeof RelaySetting>;

const VERSION = 1;

export function formatSetting(setting: Exposure | RelaySetting): string {
  return JSON.stringify({ version: VERSION, ...setting });
}

export function parseSetting<T>(schema: v.GenericSchema<unknown, T>, text: string | undefined): T | undefined {
  if (!text) return undefined;
  try {
    return v.parse(schema, v.parse(v.looseObject({ version: v.literal(VERSION) }), JSON.parse(text)));
  } catch (cause) {
    throw new UserError(`The pod's ${EXPOSURE_VARIABLE} or ${RELAY_VARIABLE} is damaged, or of a newer version.`, {
      hint: "Upgrade devtunnel, or delete the Deployment and install it again.",
      cause,
    });
  }
}

/** Whether the pod terminates TLS itself. With an Ingress, the ingress controller uses the certificate instead. */
export function servesTls({ kind, tlsSecret }: Exposure): boolean {
  return tlsSecret !== undefined && kind !== "ingress";
}

export function listenOptionsFor(exposure: Exposure): Pick<GatewayOptions, "port" | "pathPrefix" | "tls"> {
  const tls = { certFile: `${TLS_FOLDER}/tls.crt`, keyFile: `${TLS_FOLDER}/tls.key` };
  return { port: GATEWAY_PORT, pathPrefix: exposure.pathPrefix, tls: servesTls(exposure) ? tls : undefined };
}
