// The flags that `agent install` and `agent manifest` share.

import { text } from "node:stream/consumers";
import { Option } from "@commander-js/extra-typings";
import { EXPOSURES } from "../../shared/gateway/exposure-kinds.ts";
import { isDevtunnelToken } from "../../shared/gateway/tokens/token-records.ts";
import type { Profile } from "../../shared/protocol/profile.ts";
import type { AgentScope } from "../../shared/resources/agent-settings.ts";
import type { ExposureOptions } from "../../shared/resources/install/agent-exposure.ts";
import { chooseAgentNamespace } from "../../shared/resources/install/namespaces.ts";
import { isUnencrypted, normalizeGatewayUrl } from "../../shared/tunnel/gateway-client.ts";
import { readCertificates, readTokenFile, validateToken } from "../../shared/tunnel/gateway-target.ts";
import { usageError } from "../../shared/util/errors.ts";
import { absolutePath } from "../../shared/util/files/user-paths.ts";
import { type CommandOptions, type FlagValues, flagGroup } from "../command.ts";
import { EXPOSURE_DETAIL_FLAGS } from "./exposure-flags.ts";

export const PLACEMENT_FLAGS = [
  new Option("--namespaces <a,b>", "serve these namespaces"),
  new Option("--all-namespaces", "serve every namespace").conflicts("namespaces"),
  new Option("--image <image>", "the Node image to run the agent and its routers in"),
  new Option("--nft-image <image>", "an image with /usr/sbin/nft, which sets a pod up for an attached router"),
  new Option("--attach", "undo --no-attach"),
  new Option("--no-attach", "do not let the agent attach routers to pods"),
] as const;

export const EXPOSURE_FLAGS = flagGroup("Exposing the agent:", [
  new Option("--expose <how>", "let anyone who has a token connect to the agent").choices(["none", ...EXPOSURES]),
  ...EXPOSURE_DETAIL_FLAGS,
]);

export const RELAY_FLAGS = flagGroup("Using a relay:", [
  new Option("--relay <url>", "the relay that the agent connects to, or none"),
  new Option("--relay-ca-file <file>", "the certificate authority that signed the relay's certificate"),
  new Option("--relay-allow-plaintext", "let the agent send its token to a ws:// relay"),
]);

/** Only `agent install` takes this flag, because a manifest holds no secrets. */
export const RELAY_TOKEN_FLAG = new Option(
  "--relay-token-file <file>",
  "the agent's token for the relay; - reads it from standard input",
);

export type PlacementOptions = CommandOptions<typeof PLACEMENT_FLAGS>;

interface AgentPlacement {
  namespace: string;
  namespaces: AgentScope | undefined;
  image: string | undefined;
  nftImage: string | undefined;
  attach: boolean | undefined;
}

/** Decides which namespace the agent runs in, and which namespaces it serves. */
export function agentPlacement(options: PlacementOptions, agent: Profile["agent"], namespace: string): AgentPlacement {
  const listed = options.namespaces?.split(",").flatMap((name) => name.trim() || []);
  if (listed?.length === 0) throw usageError("--namespaces names no namespace.", "Write it as --namespaces shop,db.");
  const namespaces = options.allNamespaces ? "all" : listed;
  const agentNamespace = chooseAgentNamespace({ agentNamespace: agent.namespace, namespace, namespaces });
  const { image = agent.image, nftImage, attach } = options;
  return { namespace: agentNamespace, namespaces, image, nftImage, attach };
}

export function scopeText(scope: AgentScope): string {
  return scope === "all" ? "all namespaces" : scope.join(", ");
}

/** Validates the --relay flags, and reads the token and certificate files that they name. */
export async function parseRelayFlags(
  flags: FlagValues<[typeof RELAY_FLAGS, typeof RELAY_TOKEN_FLAG]>,
): Promise<Pick<ExposureOptions, "relay" | "relayToken">> {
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
      "Use a wss:// URL; or, if you trust the whole network path, add --relay-allow-plaintext.",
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
  throw usageError("The file that --relay-token-file names holds no token from `devtunnel token create`.");
}
