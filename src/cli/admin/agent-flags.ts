import { text } from "node:stream/consumers";
import { isDevtunnelToken } from "../../shared/gateway/tokens/token-records.ts";
import type { Profile } from "../../shared/protocol/profile.ts";
import type { AgentScope } from "../../shared/resources/agent-settings.ts";
import type { ExposureOptions } from "../../shared/resources/install/agent-exposure.ts";
import { chooseAgentNamespace } from "../../shared/resources/install/namespaces.ts";
import { isUnencrypted, normalizeGatewayUrl } from "../../shared/tunnel/gateway-client.ts";
import { readCertificates, readTokenFile, validateToken } from "../../shared/tunnel/gateway-target.ts";
import { usageError } from "../../shared/util/errors.ts";
import { absolutePath } from "../../shared/util/files/user-paths.ts";
import type { GlobalOptions } from "../command.ts";
import type { ExposureFlags } from "./exposure-flags.ts";

export interface ShapeOptions extends GlobalOptions {
  namespaces?: string;
  allNamespaces?: boolean;
  image?: string;
}

interface AgentPlacement {
  namespace: string;
  namespaces: AgentScope | undefined;
  image: string | undefined;
}

/** Where `agent install` and `agent manifest` put the agent, and what it serves. */
export function agentPlacement(options: ShapeOptions, agent: Profile["agent"], namespace: string): AgentPlacement {
  const listed = options.namespaces?.split(",").flatMap((name) => name.trim() || []);
  if (listed?.length === 0) throw usageError("--namespaces names no namespace.", "Write it as --namespaces shop,db.");
  const namespaces = options.allNamespaces ? "all" : listed;
  const home = chooseAgentNamespace({ agentNamespace: agent.namespace, namespace, namespaces });
  return { namespace: home, namespaces, image: options.image ?? agent.image };
}

export function scopeText(scope: AgentScope): string {
  return scope === "all" ? "all namespaces" : scope.join(", ");
}

export interface EntranceFlags extends ExposureFlags {
  relay?: string;
  relayTokenFile?: string;
  relayCaFile?: string;
  relayAllowPlaintext?: boolean;
}

/** Reads the files that the flags name. */
export async function parseRelayFlags(flags: EntranceFlags): Promise<Pick<ExposureOptions, "relay" | "relayToken">> {
  const { relay: typed, relayCaFile, relayAllowPlaintext, relayTokenFile } = flags;
  const relayToken = relayTokenFile === undefined ? undefined : await readAgentToken(relayTokenFile);
  if (typed === undefined || typed === "none") {
    if (!relayCaFile && !relayAllowPlaintext) return { relay: typed, relayToken };
    throw usageError(`${relayCaFile ? "--relay-ca-file" : "--relay-allow-plaintext"} goes with --relay URL.`);
  }
  if (!/^(wss?|https?):\/\//i.test(typed) || !URL.canParse(typed)) {
    throw usageError("--relay takes a URL such as wss://tunnel.example.com, or none.");
  }
  const url = normalizeGatewayUrl(typed);
  if (isUnencrypted(url) && !relayAllowPlaintext) {
    throw usageError(
      `The agent would send its token unencrypted to ${url}.`,
      "Use a wss:// URL; or, if you trust the whole way there, add --relay-allow-plaintext.",
    );
  }
  const ca = relayCaFile && (await readCertificates(absolutePath(relayCaFile, ".", process.env)));
  return { relay: { url, ca }, relayToken };
}

async function readAgentToken(file: string): Promise<string> {
  if (isDevtunnelToken(file)) throw usageError("--relay-token-file takes a file, not the token itself.");
  const token =
    file === "-"
      ? validateToken(await text(process.stdin), "standard input")
      : await readTokenFile(absolutePath(file, ".", process.env));
  if (isDevtunnelToken(token)) return token;
  throw usageError("What --relay-token-file names is no token from `devtunnel token create`.");
}
