import { brotliCompressSync, deflateRawSync, deflateSync, gzipSync } from "node:zlib";
import fc from "fast-check";
import { expect, test } from "vitest";
import { diffResponses, formatDiffLocation } from "../../../../src/cli/traffic/diff/diff.ts";
import { parseIgnores } from "../../../../src/cli/traffic/diff/ignore.ts";
import { collectBody, MAX_BUFFERED_BODY_BYTES } from "../../../../src/shared/net/content/body.ts";
import { decodeGrpcMessage } from "../../../../src/shared/net/content/grpc.ts";
import { indentJson, parseExactJson, stringifyExactJson } from "../../../../src/shared/net/content/json.ts";
import { grpcFrame } from "../setup.ts";

const response = (body, headers = {}, rest = {}) => ({
  ...{ status: 200, headers: Object.entries(headers), trailers: [], body: collectBody([Buffer.from(body)]) },
  ...rest,
});

async function diff(before, after) {
  const found = [];
  for await (const { location, recorded, replayed } of diffResponses(before, after)) {
    found.push([formatDiffLocation(location), recorded, replayed]);
  }
  return found;
}

test("JSON differs by field, whatever its order, spacing or spelling, and big numbers keep every digit", async () => {
  const before = '{"id":9007199254740993,"n":1.50,"s":"\\u00e9","list":[{"a":1},2],"gone":null,"__proto__":1}';
  const after = '{ "__proto__":"1", "s":"é", "n":15e-1, "id":9007199254740992, "list":[{"a":2}], "a.b":{} }';
  expect(await diff(response(before), response(after))).toEqual([
    ["$.id", "9007199254740993", "9007199254740992"],
    ["$.list[0].a", "1", "2"],
    ["$.list[1]", "2", undefined],
    ["$.gone", "null", undefined],
    ["$.__proto__", "1", '"1"'],
    ['$["a.b"]', undefined, "{}"],
  ]);
});

test("any JSON is parsed and indented as JSON itself would", () => {
  const property = (value) => {
    const text = JSON.stringify(value);
    expect(stringifyExactJson(parseExactJson(text))).toBe(text);
    expect([...indentJson(text)].join("\n")).toBe(JSON.stringify(value, null, 2));
  };
  fc.assert(fc.property(fc.jsonValue(), property), { seed: 1, numRuns: 300 });
});

test("any bytes can be shown as a gRPC message", () => {
  const property = (bytes) => parseExactJson(stringifyExactJson(decodeGrpcMessage(Buffer.from(bytes)))) !== undefined;
  fc.assert(fc.property(fc.uint8Array({ max: 40 }), property), { seed: 1, numRuns: 300 });
});

test.each([
  ["gzip", gzipSync],
  ["deflate", deflateSync],
  ["deflate", deflateRawSync],
  ["br", brotliCompressSync],
  ["gzip, br", (text) => brotliCompressSync(gzipSync(text))],
])("a body in %s is compared after decompression", async (encoding, compress) => {
  const packed = response(compress('{"a":1,"b":2}'), { "Content-Encoding": encoding });
  expect(await diff(packed, response('{"a":1,"b":3}'))).toEqual([["$.b", "2", "3"]]);
});

test("a body that is too large, too deep or not what it claims still shows a change", async () => {
  const large = (last) => Buffer.concat([Buffer.alloc(MAX_BUFFERED_BODY_BYTES + 1), Buffer.of(last)]);
  const [gzip, deep] = [{ "content-encoding": "gzip" }, (text) => response("[".repeat(9000) + text + "]".repeat(9000))];
  const says = (text) => [["$", expect.any(String), expect.stringContaining(text)]];
  expect(await diff(response(large(1)), response(large(2)))).toEqual(says("too large to look into"));
  expect(await diff(response(""), response(gzipSync(large(2)), gzip))).toEqual(says("too large to decompress"));
  expect(await diff(response("plain"), response("plain", gzip))).toEqual(says("not valid gzip"));
  expect(await diff(deep("1"), deep("2"))).toEqual(says("[2]"));
  expect(await diff(response("a\nb\n"), response("a\nb\r\n"))).toEqual(says('line 2: "b\\r\\n"'));
});

test("another status is the only difference, and credentials are compared by presence and never shown", async () => {
  expect(await diff(response("a"), response("b", { x: "y" }, { status: 500 }))).toEqual([["status", "200", "500"]]);
  expect(await diff(response("", { "Set-Cookie": "[masked]" }), response("", { "set-cookie": "s=1" }))).toEqual([]);
  expect(await diff(response(""), response("", { "set-cookie": "s=1" }))).toEqual([
    ["header:set-cookie", undefined, "[masked]"],
  ]);
});

test("gRPC differs by status, message, protobuf field and trailer", async () => {
  const headers = { "content-type": "application/grpc", "grpc-encoding": "gzip" };
  const call = (body, trailers) => response(body, headers, { trailers: Object.entries(trailers) });
  const product = (price) => Buffer.of(0x0a, 3, ...Buffer.from("mug"), 0x12, 2, 0x08, price);
  const before = call(grpcFrame(product(5)), { "grpc-status": "0", left: "1" });
  expect(await diff(before, call(grpcFrame(gzipSync(product(6)), 1), { "grpc-status": "0", left: "2" }))).toEqual([
    ["$[0].2.1", "5", "6"],
    ["trailer:left", "1", "2"],
  ]);
  expect(await diff(before, response("", { "grpc-status": "5" }))).toEqual([["status", "gRPC OK", "gRPC NOT_FOUND"]]);
});

test.each([
  ["id", ["items", 3, "id"], true],
  ["id", ["paid"], false],
  ["$.id", ["items", 3, "id"], false],
  ["$.items", ["items", 3, "id"], true],
  ["items[*].id", ["items", 3, "id"], true],
  ["items.*.id", ["items", 3, "id"], true],
  ["$.items[2].id", ["items", 3, "id"], false],
  ["$..id", ["items", 3, "id"], true],
  ["$.**.*At", ["a", "b", "createdAt"], true],
  ['x,$["a,b"]', ["a,b"], true],
  ["$.a.b", ["a"], false],
  ["$", [], true],
  ["header:id", ["id"], false],
  ["header:X-Build-*", "x-build-id", true],
  ["x-build", "x-build", true],
  ["$.x-build", "x-build", false],
])("--ignore %s covers %j: %s", (pattern, where, covered) => {
  const location = Array.isArray(where) ? { part: "body", path: where } : { part: "header", name: where };
  expect(parseIgnores([pattern]).some((ignore) => ignore.covers(location))).toBe(covered);
});

test("each location is printed as a pattern that covers it, and a broken pattern is refused", () => {
  const property = (path, anyIndex) => {
    const location = { part: "body", path };
    return parseIgnores([formatDiffLocation(location, { anyIndex })]).every((ignore) => ignore.covers(location));
  };
  fc.assert(fc.property(fc.array(fc.oneof(fc.string(), fc.nat())), fc.boolean(), property), { seed: 1 });
  for (const broken of ["", "a[", "a.", "header:"]) expect(() => parseIgnores([broken])).toThrow("names no field");
});
