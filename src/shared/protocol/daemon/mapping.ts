import * as v from "valibot";

export const SCHEMES = ["http", "grpc", "tcp", "udp"] as const;
export const MAX_MAPPINGS = 100;

const Port = v.pipe(v.number(), v.integer(), v.minValue(0), v.maxValue(65535));

/** One `--map` of `devtunnel proxy`: a cluster address, and the local address that serves it. */
export const ProxyMapping = v.object({
  scheme: v.picklist(SCHEMES),
  host: v.pipe(v.string(), v.minLength(1), v.maxLength(253)),
  port: Port,
  /** The host is an IP address or `localhost`. Port 0 means any free port. */
  local: v.object({ host: v.string(), port: Port }),
});
export type ProxyMapping = v.InferOutput<typeof ProxyMapping>;

export function addsKey({ scheme }: Pick<ProxyMapping, "scheme">): boolean {
  return scheme === "http" || scheme === "grpc";
}
