import { appendFileSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { defaultIgnores, parseIgnores } from "../../../src/cli/traffic/diff/ignore.ts";
import { loadRecording } from "../../../src/cli/traffic/recording/recording.ts";
import { SAFE_METHODS } from "../../../src/cli/traffic/replay/options.ts";
import { replay } from "../../../src/cli/traffic/replay/replay.ts";
import { dialLocal } from "../../../src/shared/host/local-server.ts";
import { scratchFolder } from "../../support/folders.ts";

const lines = (fields) => `${fields.map(([name, value]) => `${name}: ${value}\r\n`).join("")}\r\n`;

function writeMessage(path, firstLine, { headers = [], body = "", chunked = false, trailers, cut }) {
  const data = Buffer.from(body);
  const length = data.length > 0 ? [["Content-Length", data.length]] : [];
  const head = `${firstLine}\r\n${lines([...headers, ...(chunked ? [["transfer-encoding", "chunked"]] : length)])}`;
  const chunk = data.length > 0 ? [`${data.length.toString(16)}\r\n`, data, "\r\n"] : [];
  const parts = [head, ...(chunked ? [...chunk, cut ? "" : `0\r\n${lines(trailers ?? [])}`] : [data])];
  writeFileSync(path, Buffer.concat(parts.map((part) => Buffer.from(part, "latin1"))));
  return { headBytes: head.length, bodyBytes: data.length, chunked, trailers, cut };
}

/** A recording that a test writes itself. Requests get the ids r1, r2 and so on. `response: null` omits the response. */
export function newRecording() {
  const folder = scratchFolder();
  const index = join(folder, "meta.jsons");
  writeFileSync(index, "");
  let count = 0;
  const add = ({ path = "/", request = {}, response = {}, ...fields } = {}) => {
    const { method = "GET", protocol = "HTTP/1.1", status = 200 } = fields;
    const [id, version] = [`r${++count}`, protocol === "HTTP/2" ? "HTTP/2.0" : protocol];
    mkdirSync(join(folder, id));
    const headers = [["Host", "products"], ...(request.headers ?? [])];
    const entry = {
      ...{ version: 1, id, startedAt: new Date(1.8e12 + count).toISOString(), waitMs: 1, durationMs: 2.5 },
      ...{ namespace: "shop", service: "products", port: 80, client: "10.0.0.7", grpc: false },
      ...{ protocol, method, url: `http://products${path}`, status: response ? status : undefined },
      request: writeMessage(join(folder, id, "request"), `${method} ${path} ${version}`, { ...request, headers }),
      response: response ? writeMessage(join(folder, id, "response"), `${version} ${status} OK`, response) : undefined,
      ...fields,
    };
    appendFileSync(index, `${JSON.stringify(entry)}\n`);
    return entry;
  };
  return { folder, index, add };
}

export function replayTo(port, { folder }, { ignore = [], ...options } = {}) {
  return replay({
    ...loadRecording(folder),
    dial: () => dialLocal({ host: "127.0.0.1", port }),
    ...{ methods: SAFE_METHODS, headers: [], timeoutMs: 20_000 },
    diff: { custom: parseIgnores(ignore), defaults: defaultIgnores() },
    ...options,
  });
}

export function grpcFrame(message, compressed = 0) {
  const prefix = Buffer.of(compressed, 0, 0, 0, 0);
  prefix.writeUInt32BE(Buffer.byteLength(message), 1);
  return Buffer.concat([prefix, Buffer.from(message)]);
}
