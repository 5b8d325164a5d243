import { createHash, randomBytes } from "node:crypto";

// A link's token is a locator, an id and a secret, end to end. The first two are its name, which is public: it is the
// link's host under a wildcard domain, and so shows in DNS, in TLS handshakes and in Referer headers.

/** 32 characters that suit a host name. */
const ALPHABET = "abcdefghijkmnpqrstuvwxyz23456789";
const CLUSTER_LENGTH = 4;
const AGENT_LENGTH = 12;
const ID_LENGTH = 8;
/** 130 bits. */
const SECRET_LENGTH = 26;

const LOCATOR_END = CLUSTER_LENGTH + AGENT_LENGTH;
const NAME_END = LOCATOR_END + ID_LENGTH;

const shape = (length: number): RegExp => new RegExp(`^[${ALPHABET}]{${length}}$`);
export const LINK_ID = shape(ID_LENGTH);
export const LINK_NAME = shape(NAME_END);
const TOKEN = shape(NAME_END + SECRET_LENGTH);

export interface LinkToken {
  text: string;
  name: string;
  /** Tells a relay which agent keeps the link, so that no other is shown the secret. */
  locator: string;
  id: string;
  secret: string;
}

export function parseLinkToken(text: string): LinkToken | undefined {
  if (!TOKEN.test(text)) return undefined;
  const name = text.slice(0, NAME_END);
  return { text, name, locator: name.slice(0, LOCATOR_END), id: name.slice(LOCATOR_END), secret: text.slice(NAME_END) };
}

export function newLinkId(): string {
  return spelled(randomBytes(ID_LENGTH));
}

export function newLinkSecret(): string {
  return spelled(randomBytes(SECRET_LENGTH));
}

/** All that is stored of a secret. */
export function digestOf(secret: string): string {
  return createHash("sha256").update(secret).digest("base64url").slice(0, 22);
}

export function locatorOf(cluster: string, agentNamespace: string): string {
  return clusterLocatorPrefix(cluster) + mark(`${cluster}/${agentNamespace}`, AGENT_LENGTH);
}

/** How each locator of a cluster begins. By it a relay tells a link whose agent is away from one that is made up. */
export function clusterLocatorPrefix(cluster: string): string {
  return mark(cluster, CLUSTER_LENGTH);
}

function mark(text: string, length: number): string {
  return spelled(createHash("sha256").update(text).digest().subarray(0, length));
}

function spelled(bytes: Buffer): string {
  return Array.from(bytes, (byte) => ALPHABET[byte % ALPHABET.length]).join("");
}
