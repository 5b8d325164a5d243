import { codeOf, messageOf } from "../util/errors.ts";
import { oneLine } from "../util/one-line.ts";

const PHRASES: [codes: RegExp, phrase: string][] = [
  [/ECONNREFUSED/, "the connection was refused"],
  [/ECONNRESET|EPIPE/, "the connection was cut"],
  [/ETIMEDOUT/, "the connection timed out"],
  [/ENOTFOUND|EAI_AGAIN/, "the name does not resolve"],
  [/EHOSTUNREACH|ENETUNREACH/, "there is no route to it"],
  [/EPROTO/, "the TLS handshake failed"],
];

/** Explains why a server could not be reached, as a phrase that can follow a colon. */
export function describeNetworkFailure(cause: unknown): string {
  // The SOCKS client reports the system's error code only in its message.
  const text = `${codeOf(cause)} ${messageOf(cause)}`;
  return PHRASES.find(([codes]) => codes.test(text))?.[1] ?? oneLine(messageOf(cause));
}
