export interface SuggestedProfile {
  type: "ControlPlaneProxy" | "ProxyAddress";
  proxyAddress?: string;
  url: string;
  allowPlaintext?: boolean;
  caFile?: string;
  cluster?: string;
  namespace?: string;
  tokenEnv: string;
}

/** What a teammate writes to use a relay or an exposed agent. A Service's own name is reached through a proxy. */
export function suggestProfile(
  url: string,
  details: Pick<SuggestedProfile, "caFile" | "cluster" | "namespace">,
): SuggestedProfile {
  const isInside = /^[^/]+\/\/[^/]+\.svc[:.]/.test(url);
  return {
    ...(isInside ? { type: "ProxyAddress", proxyAddress: "proxy.example.com:1080" } : { type: "ControlPlaneProxy" }),
    url,
    ...(url.startsWith("ws:") && { allowPlaintext: true }),
    ...details,
    tokenEnv: "DEVTUNNEL_TOKEN",
  };
}

/** As lines of a config file. */
export function profileText(name: string, profile: SuggestedProfile): string[] {
  const settings = Object.entries(profile).filter(([, value]) => value !== undefined);
  return ["profiles:", `  ${name}:`, ...settings.map(([key, value]) => `    ${key}: ${value}`)];
}
