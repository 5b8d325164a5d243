import { appendFileSync, readFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { readStoredMessage } from "../../../../src/cli/traffic/recording/message.ts";
import { loadRecording } from "../../../../src/cli/traffic/recording/recording.ts";
import { parseEntryFilter } from "../../../../src/cli/traffic/recording/selection.ts";
import { ChunkedBodyReader } from "../../../../src/shared/net/content/wire-format.ts";
import { JsonLinesReader } from "../../../../src/shared/protocol/traffic/recording/file-reader.ts";
import { needs } from "../../../support/platform.ts";
import { newRecording } from "../setup.ts";

const ids = (entries) => entries.map(({ id }) => id);

test("valid lines are sorted by start time, and each invalid line gets a warning", () => {
  const { folder, index, add } = newRecording();
  const first = add();
  add({ id: "../../etc" });
  add({ version: 2 });
  appendFileSync(index, `{"url":"${"x".repeat(3 << 20)}"}\n${JSON.stringify(first)}\n`);
  add({ startedAt: "yesterday" });
  add({ startedAt: "2020-01-01T00:00:00Z", addedLater: true });
  appendFileSync(index, '{"version":1,"request":{},"id":"r');
  writeFileSync(join(folder, "gaps.jsons"), '{"version":1,"at":"","reason":"backlog","dropped":7}\n');
  const { entries, warnings } = loadRecording(folder);
  expect(ids(entries)).toEqual(["r5", "r1"]);
  expect(warnings).toEqual(
    [
      /Line 2 .*"id"/,
      /Line 3 .*newer devtunnel/,
      /Line 4 .*over 1 MiB/,
      /Line 5 .*its id/,
      /Line 6 .*"startedAt"/,
      /unfinished/,
      /dropped 7/,
    ].map((pattern) => expect.stringMatching(pattern)),
  );
});

test("an index that an editor saved reads the same, or is refused with the cause", () => {
  const { folder, index, add } = newRecording();
  const entries = [add(), add()];
  const text = readFileSync(index, "utf8");
  writeFileSync(index, `\ufeff${text.trim().replace("\n", "\r\n\r\n")}`);
  expect(loadRecording(folder)).toEqual({ folder, entries, warnings: [] });
  writeFileSync(index, `\ufeff${text}`, "utf16le");
  expect(() => loadRecording(folder)).toThrow("UTF-16");
  rmSync(index);
  expect(() => loadRecording(folder)).toThrow("There is no recording");
});

test("a growing file gives each line once, however the writes are split, and starts over when it is replaced", () => {
  needs("replacing open files");
  const { index } = newRecording();
  const lines = ['{"a":"é日本"}', '{"b":{"c":"}"}}'];
  const file = new JsonLinesReader(index);
  const seen = [...Buffer.from(`${lines.join("\n")}\n`)].flatMap((byte) => {
    appendFileSync(index, Buffer.of(byte));
    return file.read().lines;
  });
  expect(seen).toEqual(lines.map((text, at) => ({ number: at + 1, text })));
  rmSync(index);
  writeFileSync(index, `"${"x".repeat(100)}"\n`);
  expect(file.read()).toMatchObject({ restarted: true, lines: [{ number: 1 }] });
  file.close();
});

test("a request file may be edited in its head, and be saved with a final line break", () => {
  const { folder, add } = newRecording();
  const entry = add({ request: { body: "{}" } });
  writeFileSync(join(folder, "r1/request"), "\ufeffGET /other HTTP/1.1\nContent-Length: 2\n\n{}\n");
  const { firstLine, body } = readStoredMessage(folder, entry, "request");
  expect([firstLine, [...body()].join("")]).toEqual(["GET /other HTTP/1.1", "{}"]);
});

test("no link is followed out of a recording", () => {
  needs("modes");
  const { folder, add } = newRecording();
  const [one, two] = [add(), add()];
  renameSync(join(folder, "r1"), join(folder, "elsewhere"));
  symlinkSync("elsewhere", join(folder, "r1"));
  rmSync(join(folder, "r2/request"));
  symlinkSync("../elsewhere/request", join(folder, "r2/request"));
  expect(() => readStoredMessage(folder, one, "request")).toThrow("its folder is a link");
  expect(() => readStoredMessage(folder, two, "request")).toThrow("its request file is a link");
});

test("chunks give the same body and trailers however the reads are split", () => {
  const chunks = fc.array(fc.uint8Array({ minLength: 1, maxLength: 40 }));
  const property = (parts, step) => {
    const framed = parts.flatMap((part) => [`${part.length.toString(16)};x=y\r\n`, part, "\r\n"]);
    const wire = Buffer.concat([...framed, "0\r\na: b\r\n\r\n"].map((part) => Buffer.from(part)));
    const [reader, data] = [new ChunkedBodyReader(), []];
    for (let at = 0; at < wire.length; at += step) data.push(...reader.push(wire.subarray(at, at + step)));
    expect(Buffer.concat(data).equals(Buffer.concat(parts))).toBe(true);
    expect(reader).toMatchObject({ done: true, trailers: [["a", "b"]] });
  };
  fc.assert(fc.property(chunks, fc.integer({ min: 1, max: 50 }), property), { seed: 1 });
});

test("chunks can still be read after an editor has changed their line endings to LF", () => {
  const reader = new ChunkedBodyReader();
  expect(reader.push(Buffer.from("2\nhi\n0\na: b\n\n")).join("")).toBe("hi");
  expect(reader).toMatchObject({ done: true, trailers: [["a", "b"]] });
});

test.each([
  ["CART", ["r2", "r3"]],
  ["status:5xx", ["r2"]],
  ["status:none,200", ["r1", "r3"]],
  ["cart -method:post", ["r3"]],
  ["service:products.shop !id:r1 status:", ["r2", "r3"]],
])("the filter %j chooses %j", (text, wanted) => {
  const { add } = newRecording();
  const entries = [add(), add({ path: "/cart", method: "POST", status: 503 }), add({ path: "/cart", response: null })];
  expect(ids(entries.filter(parseEntryFilter(text)))).toEqual(wanted);
});
