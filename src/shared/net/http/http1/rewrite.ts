// Every change that the router makes to an HTTP/1 head, and the only response that it writes itself. A head is a
// Latin-1 string, so each character is one byte on the wire.

import { STATUS_CODES } from "node:http";
import { baggageWithKey, KEY_HEADER } from "../../routing/carriers.ts";
import { trimBlanks } from "../../routing/header-lists.ts";

const BAGGAGE = /(?<=\n)(baggage:[ \t]*)([^\r\n]*)\r\n/gi;

export function withBaggageKey(head: string, key: string): string {
  const existing = [...head.matchAll(BAGGAGE)].map(([, , value = ""]) => trimBlanks(value));
  const values = baggageWithKey(existing, key);
  if (existing.length === 0) return withLine(head, `baggage: ${values[0]}`);
  return head.replace(BAGGAGE, (_line, name: string) => {
    const value = values.shift();
    return value ? `${name}${value}\r\n` : "";
  });
}

export function withHeaderKey(head: string, key: string): string {
  return withLine(head, `${KEY_HEADER}: ${key}`);
}

/** Removes the caller's offer to upgrade to HTTP/2, which any server is allowed to ignore. */
export function withoutH2cOffer(head: string): string {
  return head
    .replace(/(?<=\n)(?:upgrade|http2-settings):[^\n]*\n/gi, "")
    .replace(/(?<=\n)(connection:[ \t]*)([^\r\n]*)\r\n/gi, (_line, name: string, value: string) => {
      const options = value.split(",").filter((option) => !/^(?:upgrade|http2-settings)$/i.test(trimBlanks(option)));
      return options.length > 0 ? `${name}${trimBlanks(options.join(","))}\r\n` : "";
    });
}

export function withConnectionClose(head: string): string {
  return withLine(head.replace(/(?<=\n)(?:connection|keep-alive):[^\n]*\n/gi, ""), "Connection: close");
}

export function plainTextResponse(status: number, text: string, { bodiless = false, persistent = false } = {}): string {
  return [
    `HTTP/1.1 ${status} ${STATUS_CODES[status]}`,
    "Content-Type: text/plain; charset=utf-8",
    "X-Content-Type-Options: nosniff",
    `Content-Length: ${Buffer.byteLength(text) + 1}`,
    `Connection: ${persistent ? "keep-alive" : "close"}`,
    "",
    bodiless ? "" : `${text}\n`,
  ].join("\r\n");
}

function withLine(head: string, line: string): string {
  return `${head.slice(0, head.endsWith("\r\n") ? -2 : -1)}${line}\r\n\r\n`;
}
