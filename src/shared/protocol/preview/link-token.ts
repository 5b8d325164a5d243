// A link's token is a locator, an id and a secret, joined without separators. The first two form the link's name, which
// is public: under a wildcard domain it is the link's host, so it appears in DNS, TLS handshakes and Referer headers.

import { createHash, randomBytes } from "node:crypto";

/** These 32 characters are all valid in a host name. */
const ALPHABET = "abcdefghijkmnpqrstuvwxyz23456789";
const CLUSTER_LENGTH = 4;
const AGENT_LENGTH = 12;
const ID_LENGTH = 8;
/** At 5 bits for each character, a secret has 130 bits. */
const SECRET_LENGTH = 26;

const LOCATOR_END = CLUSTER_LENGTH + AGENT_LENGTH;
const NAME_END = LOCATOR_END + ID_LENGTH;

const patternOfLength = (length: number): RegExp => new RegExp(`^[${ALPHABET}]{${length}}$`);
export const LINK_ID = patternOfLength(ID_LENGTH);
export const LINK_NAME = patternOfLength(NAME_END);
const TOKEN = patternOfLength(NAME_END + SECRET_LENGTH);

export interface LinkToken {
  text: string;
  name: string;
  /** Tells a relay which agent stores the link, so that the secret is sent to no other agent. */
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
  return encodeInAlphabet(randomBytes(ID_LENGTH));
}

export function newLinkSecret(): string {
  return encodeInAlphabet(randomBytes(SECRET_LENGTH));
}

/** Returns the digest that is stored in place of a secret. */
export function digestLinkSecret(secret: string): string {
  return createHash("sha256").update(secret).digest("base64url").slice(0, 22);
}

export function locatorOf(cluster: string, agentNamespace: string): string {
  return clusterLocatorPrefix(cluster) + hashToAlphabet(`${cluster}/${agentNamespace}`, AGENT_LENGTH);
}

/**
 * Returns the prefix of all locators of a cluster. A relay uses it to tell a link whose agent is disconnected from a
 * link that was made up.
 */
export function clusterLocatorPrefix(cluster: string): string {
  return hashToAlphabet(cluster, CLUSTER_LENGTH);
}

function hashToAlphabet(text: string, length: number): string {
  return encodeInAlphabet(createHash("sha256").update(text).digest().subarray(0, length));
}

function encodeInAlphabet(bytes: Buffer): string {
  return Array.from(bytes, (byte) => ALPHABET[byte % ALPHABET.length]).join("");
}
