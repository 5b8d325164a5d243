import { closeSync, lstatSync } from "node:fs";
import { join } from "node:path";
import { ChunkedBodyReader, parseHeaderLines } from "../../../shared/net/content/wire-format.ts";
import { type HeaderPair, withoutHeaders } from "../../../shared/net/http/headers.ts";
import { MalformedHttpError } from "../../../shared/net/http/http1/malformed.ts";
import {
  DamagedRecordingError,
  openRegularFile,
  readBlocks,
} from "../../../shared/protocol/traffic/recording/file-reader.ts";
import {
  type MessageMetadata,
  REQUEST_FILE,
  RESPONSE_FILE,
  type RecordingEntry,
} from "../../../shared/protocol/traffic/recording/format.ts";

export type RecordedSide = "request" | "response";

export interface StoredMessage {
  firstLine: string;
  /** The headers as they were sent. */
  headers: HeaderPair[];
  trailers: HeaderPair[];
  /** Why only the start of the body was recorded. */
  cut: string | undefined;
  bodyBytes: number;
  /** Reads the body, without chunk framing. At the end, throws DamagedRecordingError if it does not match the index. */
  body(): Generator<Buffer>;
}

const FILES = { request: REQUEST_FILE, response: RESPONSE_FILE };
const MAX_STORED_HEAD_BYTES = 256 << 10;
const BLOCK_BYTES = 64 << 10;
const FIRST_LINES = {
  request: /^[\w!#$%&'*+.^`|~-]+ [!-~\x80-\xff]+ HTTP\/\d\.\d$/,
  response: /^HTTP\/\d\.\d +\d{3}(?: |$)/,
};

const CUT_REASONS = new Map([
  ["aborted", "it never ended"],
  ["backlog", "the recorder fell behind"],
  ["stopped", "the recording stopped"],
  ["omitted", "bodies were not recorded"],
]);

export function describeCut(cut: string): string {
  return CUT_REASONS.get(cut) ?? cut;
}

/** Reads the head of a recorded request or response. Throws DamagedRecordingError. */
export function readStoredMessage(folder: string, entry: RecordingEntry, side: RecordedSide): StoredMessage {
  const meta = entry[side];
  if (!meta) throw new DamagedRecordingError("no response was recorded");
  const open = (): number => openMessage(join(folder, entry.id), side);
  const head = readHead(open(), side);
  const [firstLine = "", ...lines] = head.replace(/^\xef\xbb\xbf/, "").split(/\r?\n/);
  if (!FIRST_LINES[side].test(firstLine))
    throw new DamagedRecordingError(`its ${side} file does not start like an HTTP ${side}`);
  const headers = parseHeaderLines(lines);
  if (!headers) throw new DamagedRecordingError(`its ${side} file has a header line that is not "name: value"`);
  return {
    firstLine,
    headers: entry.protocol === "HTTP/2" ? withoutHeaders(headers, ["transfer-encoding"]) : headers,
    trailers: meta.trailers ?? [],
    cut: meta.cut,
    bodyBytes: meta.bodyBytes,
    body: () => readBody(open, head.length, meta, side),
  };
}

function openMessage(folder: string, side: RecordedSide): number {
  if (lstatSync(folder, { throwIfNoEntry: false })?.isSymbolicLink())
    throw new DamagedRecordingError("its folder is a link");
  const fd = openRegularFile(join(folder, FILES[side]), `its ${side} file`);
  if (fd === undefined) throw new DamagedRecordingError(`its ${side} file is missing`);
  return fd;
}

/** Searches for the end of the head instead of using `headBytes`, so that a user can edit the head before a replay. */
function readHead(fd: number, side: RecordedSide): string {
  try {
    let text = "";
    for (const block of readBlocks(fd, 0, BLOCK_BYTES)) {
      text += block.toString("latin1");
      const end = /\n\r?\n/.exec(text);
      if (end) return text.slice(0, end.index + end[0].length);
      if (text.length >= MAX_STORED_HEAD_BYTES) break;
    }
    throw new DamagedRecordingError(`its ${side} file has no complete HTTP head`);
  } finally {
    closeSync(fd);
  }
}

function* readBody(open: () => number, start: number, meta: MessageMetadata, side: RecordedSide): Generator<Buffer> {
  const fd = open();
  const chunks = meta.chunked ? new ChunkedBodyReader() : undefined;
  let size = 0;
  try {
    for (const block of readBlocks(fd, start, BLOCK_BYTES)) {
      for (const data of chunks?.push(block) ?? [withoutPadding(block, meta.bodyBytes - size)]) {
        size += data.length;
        if (data.length > 0) yield data;
      }
    }
  } catch (error) {
    throw error instanceof MalformedHttpError
      ? new DamagedRecordingError(`in its ${side} file, ${error.message}`)
      : error;
  } finally {
    closeSync(fd);
  }
  if (meta.cut !== undefined) return;
  if (size !== meta.bodyBytes)
    throw new DamagedRecordingError(`the body in its ${side} file is not of the recorded size`);
  if (chunks?.done === false) throw new DamagedRecordingError(`its ${side} file lacks the last chunk`);
}

/** Removes white space after the expected end of the body, because editors add a line break at the end of a file. */
function withoutPadding(block: Buffer, expected: number): Buffer {
  if (expected < 0 || block.length <= expected) return block;
  return /^[ \t\r\n]+$/.test(block.toString("latin1", expected)) ? block.subarray(0, expected) : block;
}
