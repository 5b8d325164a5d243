// Exports a recording as HAR 1.2, the format that browsers' developer tools import. Fields whose names start with an
// underscore are our own extensions, which the format allows.

import { randomBytes } from "node:crypto";
import { open, rename, rm, stat } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { pipeline } from "node:stream/promises";
import { collectBody, decodeUtf8, decompress, MAX_BUFFERED_BODY_BYTES } from "../../shared/net/content/body.ts";
import { hasGrpcContentType } from "../../shared/net/content/grpc.ts";
import { displayText } from "../../shared/net/content/wire-format.ts";
import { type HeaderPair, headerValues, joinedHeaderValue } from "../../shared/net/http/headers.ts";
import { parseCookies } from "../../shared/net/routing/header-lists.ts";
import { DamagedRecordingError } from "../../shared/protocol/traffic/recording/file-reader.ts";
import { MASK, type RecordingEntry } from "../../shared/protocol/traffic/recording/format.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";
import { UserError } from "../../shared/util/errors.ts";
import { writeFailure } from "../../shared/util/files/text-file.ts";
import { VERSION } from "../../shared/util/package.ts";
import { describeCut, readStoredMessage, type StoredMessage } from "./recording/message.ts";
import { RequestsByReason } from "./recording/reasons.ts";
import type { Recording } from "./recording/recording.ts";

/** Produces the HAR text one entry at a time, so that a large recording need not fit into memory. */
export class HarExport {
  exported = 0;
  readonly skipped = new RequestsByReason();
  readonly incomplete = new RequestsByReason();
  readonly #recording: Recording;

  constructor(recording: Recording) {
    this.#recording = recording;
  }

  async *text(stringify: (value: unknown) => string, signal?: AbortSignal): AsyncGenerator<string> {
    const { folder, entries, warnings } = this.#recording;
    const comment = warnings.length > 0 ? `"comment":${stringify(warnings.join(" "))},` : "";
    yield `{"log":{"version":"1.2","creator":${stringify({ name: "devtunnel", version: VERSION })},${comment}"entries":[`;
    for (const entry of entries) {
      signal?.throwIfAborted();
      try {
        const { har, omissions } = await harEntry(folder, entry);
        for (const omission of new Set(omissions)) this.incomplete.add(omission, entry.id);
        yield `${this.exported++ > 0 ? "," : ""}\n${stringify(har)}`;
      } catch (error) {
        if (!(error instanceof DamagedRecordingError)) throw error;
        this.skipped.add(error.message, entry.id);
      }
    }
    const [first] = this.skipped.list();
    if (this.exported === 0 && first) throw new UserError(`No request could be exported: ${first.reason}.`);
    yield "\n]}}\n";
  }
}

/** Writes a temporary file that only its owner may read, and renames it to `path` once it is complete. */
export async function writeHarFile(path: string, text: AsyncIterable<string>): Promise<void> {
  // Renaming over a device such as /dev/null would replace it.
  if ((await stat(path).catch(ignoreError("checking for an existing HAR file")))?.isFile() === false) {
    throw new UserError(`${path} is not a regular file.`, { hint: "Name a file, or - for standard output." });
  }
  const temporary = join(dirname(path), `.${basename(path)}.${randomBytes(4).toString("hex")}`);
  try {
    await pipeline(text, (await open(temporary, "wx", 0o600)).createWriteStream());
    await rename(temporary, path);
  } catch (cause) {
    await rm(temporary, { force: true }).catch(ignoreError("removing an unfinished HAR file"));
    throw writeFailure(path, cause);
  }
}

interface HarEntry {
  har: object;
  /** What is missing from the entry. The same texts are in the entry's `comment` fields. */
  omissions: string[];
}

interface HarPair {
  name: string;
  value: string;
}

interface HarContent {
  size: number;
  mimeType: string;
  text?: string;
  encoding?: "base64" | undefined;
  compression?: number | undefined;
  comment?: string | undefined;
}

const UNKNOWN = -1;
const TOO_LARGE = `a body over ${MAX_BUFFERED_BODY_BYTES >> 20} MiB is left out`;
/** Browsers write this for a request that got no response. */
const NO_RESPONSE = {
  status: 0,
  statusText: "",
  httpVersion: "",
  cookies: [],
  headers: [],
  content: { size: 0, mimeType: "x-unknown" },
  redirectURL: "",
  headersSize: UNKNOWN,
  bodySize: UNKNOWN,
  comment: "no response was recorded",
};

/** Throws DamagedRecordingError. */
async function harEntry(folder: string, entry: RecordingEntry): Promise<HarEntry> {
  const { id, service, namespace, port, client, key, sandbox, answeredBy, grpcStatus } = entry;
  const request = readStoredMessage(folder, entry, "request");
  const response = entry.response && readStoredMessage(folder, entry, "response");
  // A request's body stays compressed, so that it still matches its headers when a tool sends it again.
  const sent = await contentOf(request, undefined);
  const received = response && (await contentOf(response, joinedHeaderValue(response.headers, "content-encoding")));
  const time = Math.max(0, entry.durationMs);
  const wait = Math.max(0, Math.min(entry.waitMs ?? time, time));
  const har = {
    startedDateTime: new Date(entry.startedAt).toISOString(),
    time,
    request: harRequest(entry, request, sent),
    response: response && received ? harResponse(entry, response, received) : NO_RESPONSE,
    cache: {},
    timings: { send: 0, wait, receive: time - wait },
    _devtunnel: { id, service, namespace, port, client, key, sandbox, answeredBy, grpcStatus },
  };
  return { har, omissions: [sent.comment, received?.comment].filter((omission) => omission !== undefined) };
}

function harRequest(
  entry: RecordingEntry,
  message: StoredMessage,
  { mimeType, text = "", encoding, comment }: HarContent,
): object {
  const url = uriOf(entry);
  const cookies = headerValues(message.headers, "cookie").filter((value) => value !== MASK);
  return {
    method: entry.method,
    url,
    ...commonFields(entry, message),
    cookies: harPairs(
      cookies.flatMap((header) => parseCookies(header).map(([name, value]): HeaderPair => [name, value])),
    ),
    queryString: [...new URLSearchParams(/\?.*/s.exec(url)?.[0])].map(([name, value]) => ({ name, value })),
    postData: message.bodyBytes > 0 || comment ? { mimeType, text, _encoding: encoding, comment } : undefined,
  };
}

function harResponse(entry: RecordingEntry, message: StoredMessage, content: HarContent): object {
  const [, status, ...reason] = message.firstLine.split(/ +/);
  const cookies = headerValues(message.headers, "set-cookie").filter((value) => value !== MASK);
  return {
    status: Number(status),
    statusText: displayText(reason.join(" ")),
    ...commonFields(entry, message),
    cookies: cookies.flatMap(parseSetCookie),
    content,
    redirectURL: displayText(joinedHeaderValue(message.headers, "location") ?? ""),
  };
}

function commonFields(
  { protocol }: RecordingEntry,
  { firstLine, headers, trailers, cut, bodyBytes }: StoredMessage,
): object {
  return {
    httpVersion: protocol === "HTTP/2" ? "HTTP/2.0" : (/^HTTP\/1\.\d|HTTP\/1\.\d$/.exec(firstLine)?.[0] ?? protocol),
    headers: harPairs(headers),
    // The stored head does not have the size that was sent, because of masking and HTTP/2's header compression.
    headersSize: UNKNOWN,
    bodySize: cut === undefined ? bodyBytes : UNKNOWN,
    _trailers: trailers.length > 0 ? harPairs(trailers) : undefined,
  };
}

async function contentOf(message: StoredMessage, encoding: string | undefined): Promise<HarContent> {
  const { headers, cut, bodyBytes } = message;
  const mimeType = joinedHeaderValue(headers, "content-type") ?? "x-unknown";
  if (bodyBytes > MAX_BUFFERED_BODY_BYTES) return { size: bodyBytes, mimeType, comment: TOO_LARGE };
  const [stored, isPartial] = [collectBody(message.body()).bytes, cut !== undefined];
  const { bytes, truncated, problem } = await decompress(stored, encoding, {
    limit: MAX_BUFFERED_BODY_BYTES,
    isPartial,
  });
  if (truncated) return { size: bodyBytes, mimeType, comment: TOO_LARGE };
  const text = hasGrpcContentType(headers) ? undefined : decodeUtf8(bytes, { isPartial });
  const omissions = [
    isPartial && `a body is cut: ${describeCut(cut ?? "")}`,
    problem && `a body stays encoded: ${problem}`,
  ];
  return {
    size: bytes.length,
    compression: bytes.length - stored.length || undefined,
    mimeType,
    text: text ?? bytes.toString("base64"),
    encoding: text === undefined ? "base64" : undefined,
    comment: omissions.filter(Boolean).join("; ") || undefined,
  };
}

/** Returns a valid URI, even if the caller sent forbidden characters or an invalid host. */
function uriOf({ url, service, namespace, port }: RecordingEntry): string {
  const [, host = "", target = ""] = /^(?:http:\/\/([^/?]*))?(.*)$/s.exec(url) ?? [];
  const isHost = /^(?:[\w.-]+|\[[\da-f:.]+\])(?::\d+)?$/i.test(host) && URL.canParse(`http://${host}`);
  const authority = isHost ? host : `${percentEncode(service)}.${percentEncode(namespace)}:${port}`;
  return `http://${authority}${/^(?:[/?]|$)/.test(target) ? "" : "/"}${percentEncode(target)}`;
}

function percentEncode(text: string): string {
  return text.replace(/%(?![\da-f]{2})|[^\w!$&'()*+,./:;=?@~%-]/giu, (char) => {
    const bytes = Buffer.from(char, char <= "\xff" ? "latin1" : "utf8");
    return bytes.toString("hex").toUpperCase().replace(/../g, "%$&");
  });
}

function parseSetCookie(header: string): object[] {
  const [first = "", ...rest] = displayText(header).split(";");
  const split = (part: string): HeaderPair => {
    const [name = "", ...value] = part.split("=");
    return [name.trim(), value.join("=").trim()];
  };
  const [[name, value], attributes] = [split(first), rest.map(split)];
  const attribute = (wanted: string): string | undefined => headerValues(attributes, wanted).at(-1);
  const expires = new Date(attribute("expires") ?? "");
  const cookie = {
    name,
    value,
    path: attribute("path"),
    domain: attribute("domain"),
    expires: expires.getUTCFullYear() <= 9999 ? expires.toISOString() : undefined,
    httpOnly: attribute("httponly") !== undefined,
    secure: attribute("secure") !== undefined,
  };
  return first.includes("=") ? [cookie] : [];
}

function harPairs(fields: HeaderPair[]): HarPair[] {
  return fields.map(([name, value]) => ({ name, value: displayText(value) }));
}
