import { type HeaderPair, HTTP_TOKEN } from "../../../shared/net/http/headers.ts";
import { trimBlanks } from "../../../shared/net/routing/header-lists.ts";
import { MASK } from "../../../shared/protocol/traffic/recording/format.ts";
import { usageError } from "../../../shared/util/errors.ts";
import { quoted } from "../../../shared/util/text.ts";

// Parses the flags of `traffic replay`.

export const SAFE_METHODS = ["GET", "HEAD", "OPTIONS"];

export type ReplayMethods = string[] | "all";

const FRAMING_HEADERS = ["content-length", "transfer-encoding"];
const MAX_TIMEOUT_SECONDS = 86_400;

export function parseMethods(text: string | undefined): ReplayMethods {
  if (text === undefined) return SAFE_METHODS;
  const methods = text.split(",").map((method) => method.trim().toUpperCase());
  if (!methods.every((method) => HTTP_TOKEN.test(method))) {
    throw usageError(`--methods ${quoted(text)} is not a list of methods.`, "Write it as GET,POST, or as all.");
  }
  return methods.includes("ALL") || methods.includes("*") ? "all" : methods;
}

/** Parses `name=value`, or `name: value` as in curl. No error quotes the value, which may be a credential. */
export function parseReplayHeader(text: string): HeaderPair {
  const [, name = "", value = ""] = /^([^=:]*)[=:](.*)$/s.exec(text) ?? [];
  if (!HTTP_TOKEN.test(name)) {
    throw usageError("A --header does not start with a header's name.", "Write it as --header 'name=value'.");
  }
  if (/(?!\t)\p{Cc}/u.test(value)) throw usageError(`--header ${name} has a line break or control character in it.`);
  if (FRAMING_HEADERS.includes(name.toLowerCase()))
    throw usageError(`--header cannot set ${name}: it follows from the body.`);
  if (trimBlanks(value) === MASK) throw usageError(`--header ${name} is the mask of a recording, not a credential.`);
  return [name, Buffer.from(trimBlanks(value)).toString("latin1")];
}

/** Returns the timeout in milliseconds. */
export function parseReplayTimeout(text: string): number {
  const seconds = Number(text.replace(/s$/, ""));
  if (seconds > 0 && seconds <= MAX_TIMEOUT_SECONDS) return Math.ceil(seconds * 1000);
  throw usageError(`--timeout ${quoted(text)} is not a number of seconds, above 0 and up to ${MAX_TIMEOUT_SECONDS}.`);
}
