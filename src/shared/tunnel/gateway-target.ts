import { X509Certificate } from "node:crypto";
import { proxyFromEnvironment } from "../net/proxy-environment.ts";
import type { Profile } from "../protocol/profile.ts";
import { usageError } from "../util/errors.ts";
import { readTextFile } from "../util/files/text-file.ts";
import { type GatewayTarget, isUnencrypted, normalizeGatewayUrl } from "./gateway-client.ts";

const MAX_FILE_BYTES = 1 << 20;
const MAX_TOKEN_CHARACTERS = 12_000;
const PROXY_CONNECT_MS = 10_000;
const PROXY_ADDRESS = /^(?:(?<user>[^:]*)(?::(?<password>.*))?@)?(?<address>[^@]*)$/;

/** Reads the token and the files that a ControlPlaneProxy or ProxyAddress profile names, as they are now. */
export async function loadGatewayTarget(profile: Profile, env: NodeJS.ProcessEnv): Promise<GatewayTarget> {
  const url = normalizeGatewayUrl(profile.url ?? "");
  const proxy = proxyOf(profile, url, env);
  if (isUnencrypted(url, proxy?.href) && !profile.allowPlaintext) {
    throw usageError(
      `The profile "${profile.name}" would send its token unencrypted to ${url}.`,
      "Use a wss:// URL; or, if you trust the whole way there, add `allowPlaintext: true` to the profile.",
    );
  }
  return {
    url,
    token: await tokenOf(profile, env),
    ca: profile.caFile && (await readCertificates(profile.caFile)),
    proxy: proxy && { address: proxy.host, agent: await agentFor(proxy) },
  };
}

/** Validates a token. `source` says where `text` came from, because no error message may quote the text itself. */
export function validateToken(text: string | undefined, source: string): string {
  const token = text?.trim();
  if (!token) {
    const hint = "Put the token there. `devtunnel token create` makes one.";
    throw usageError(`There is no token: ${source} is ${text === undefined ? "missing" : "empty"}.`, hint);
  }
  if (/^[!-~]+$/.test(token) && token.length <= MAX_TOKEN_CHARACTERS) return token;
  throw usageError(`What ${source} holds is not a token.`, "It must be the token alone, on one line.");
}

export async function readTokenFile(path: string): Promise<string> {
  return validateToken(await readTextFile(path, MAX_FILE_BYTES), `the file ${path}`);
}

/** Returns only the certificates, because a PEM file may also hold a private key. */
export async function readCertificates(path: string): Promise<string> {
  const text = await readTextFile(path, MAX_FILE_BYTES);
  if (text === undefined) throw usageError(`The CA file ${path} does not exist.`);
  const blocks = text.match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g) ?? [""];
  try {
    return blocks.map((block) => new X509Certificate(block).toString()).join("");
  } catch {
    throw usageError(`The CA file ${path} does not hold certificates in PEM form.`);
  }
}

function tokenOf({ name, token, tokenEnv, tokenFile }: Profile, env: NodeJS.ProcessEnv): string | Promise<string> {
  if (tokenFile) return readTokenFile(tokenFile);
  if (tokenEnv) return validateToken(env[tokenEnv], `the variable ${tokenEnv}`);
  return validateToken(token, `the token of the profile "${name}"`);
}

function proxyOf(profile: Profile, url: string, env: NodeJS.ProcessEnv): URL | undefined {
  const { type, proxyAddress = "", proxyPasswordEnv } = profile;
  if (type !== "ProxyAddress") {
    const named = proxyFromEnvironment(new URL(url.replace(/^ws/, "http")), env);
    return named ? new URL(named) : undefined;
  }
  const { user = "", password = "", address } = PROXY_ADDRESS.exec(proxyAddress)?.groups ?? {};
  const secret = proxyPasswordEnv ? env[proxyPasswordEnv] : password;
  if (proxyPasswordEnv && !(user && secret)) {
    throw user
      ? usageError(`There is no password for the proxy: the variable ${proxyPasswordEnv} is missing or empty.`)
      : usageError("The profile has proxyPasswordEnv, but no user.", "Write proxyAddress as user@host:port.");
  }
  const login = user ? `${encodeURIComponent(user)}:${encodeURIComponent(secret ?? "")}@` : "";
  return new URL(`socks5://${login}${address}`);
}

async function agentFor(proxy: URL): Promise<NonNullable<GatewayTarget["proxy"]>["agent"]> {
  const { ProxyAgent } = await import("../net/proxy-agent.ts");
  return new ProxyAgent(proxy.href, PROXY_CONNECT_MS, {});
}
