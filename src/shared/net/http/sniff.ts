import { METHODS } from "node:http";

/** `undecided` is too little to tell, and `likely-http` is an unfinished line that is hardly anything else. */
type Protocol = "http1" | "http2" | "raw" | "undecided" | "likely-http";

const HTTP2_PREFACE = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const REQUEST_LINE = /^[\w!#$%&'*+.^`|~-]+ [^\n]* HTTP\/1\.\d[ \t]*\r?\n/;

/** What a caller's first bytes are. */
export function sniffProtocol(bytes: Buffer): Protocol {
  const start = bytes.toString("latin1");
  if (start.startsWith(HTTP2_PREFACE)) return "http2";
  const text = start.replace(/^(?:\r\n){1,4}/, "");
  if (REQUEST_LINE.test(text)) return "http1";
  if (HTTP2_PREFACE.startsWith(text)) return "undecided";
  if (text.includes("\n")) return "raw";
  const method = METHODS.find((known) => `${known} `.startsWith(text.slice(0, known.length + 1)));
  if (!method) return "raw";
  return /^(?:\/|https?:\/\/)/.test(text.slice(method.length + 1)) ? "likely-http" : "undecided";
}

/** Whether a server's first bytes are the SETTINGS frame that HTTP/2 servers send without waiting for the caller. */
export function isHttp2ServerPreface(bytes: Buffer): boolean {
  return bytes.length >= 9 && bytes.readUIntBE(0, 3) % 6 === 0 && bytes.toString("hex", 3, 9) === "040000000000";
}
