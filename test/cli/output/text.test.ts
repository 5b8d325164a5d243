import { execFileSync } from "node:child_process";
import { truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { parseLocalAddress, parsePortFlags, parseService } from "../../../src/cli/arguments.ts";
import { curlForRoute } from "../../../src/cli/output/phrases.ts";
import { sanitizeStrings, shellQuote, terminalSafeJson } from "../../../src/cli/output/text.ts";
import { readTraceBody } from "../../../src/cli/traffic/trace/request.ts";
import { formatAddress } from "../../../src/shared/host/local-server.ts";
import { scratchFolder } from "../../support/folders.ts";
import { needs } from "../../support/platform.ts";

const SEEDED = { seed: 7, numRuns: 300 };
const anyText = fc.string({ unit: fc.oneof(fc.constantFrom(..."\x1b\x9b\x07[]:/=.'\"$`\\\n\u202e80a"), fc.string()) });
const isUsage = expect.objectContaining({ code: "usage" });

test.each([
  ["8000", "localhost:8000"],
  [":8000", "localhost:8000"],
  ["127.0.0.1:1", "127.0.0.1:1"],
  ["http://LocalHost:8000/", "localhost:8000"],
  ["[::1]:65535", "[::1]:65535"],
])("the address %s is %s", (typed, address) => {
  expect(formatAddress(parseLocalAddress(typed))).toBe(address);
});

test.each(["", "localhost", "0", "65536", "https://localhost:8000", "localhost:8000/api", "[no]:80", "a b:80"])(
  "%j is no address",
  (typed) => expect(() => parseLocalAddress(typed)).toThrow(isUsage),
);

test("a Service may carry its namespace, which must agree with the flag", () => {
  expect(parseService("svc/products", undefined)).toEqual({ service: "products", namespace: undefined });
  expect(parseService("products", "db")).toEqual({ service: "products", namespace: "db" });
  expect(parseService("products.shop.svc.cluster.local", "shop")).toEqual({ service: "products", namespace: "shop" });
  expect(() => parseService("products.shop", "db")).toThrow(isUsage);
  expect(() => parseService("deploy/products", undefined)).toThrow(isUsage);
});

test("each port has its own address or that of --to", () => {
  expect(parsePortFlags(["http", "9090=:9000"], "8000")).toEqual([
    { port: "http", to: { host: "localhost", port: 8000 } },
    { port: "9090", to: { host: "localhost", port: 9000 } },
  ]);
  for (const [ports, to] of [[["http"]], [["80", "080"], "1"], [["=1"]], [["80="]], [["80=1"], "2"]]) {
    expect(() => parsePortFlags(ports, to)).toThrow(isUsage);
  }
});

test("any argument is either read or refused as wrong usage", () => {
  const parsers = [
    parseLocalAddress,
    (text) => parseService(text, undefined),
    (text) => parsePortFlags([text], undefined),
  ];
  const property = fc.property(anyText, fc.constantFrom(...parsers), (text, parser) => {
    try {
      return parser(text) !== undefined;
    } catch (error) {
      return error.code === "usage";
    }
  });
  fc.assert(property, SEEDED);
});

test("no text can act on a terminal, and JSON keeps its value", () => {
  expect(sanitizeStrings({ owners: ["\x1b[2Jana\x1b]0;title\x07\nforged"] })).toEqual({ owners: ["ana forged"] });
  const property = fc.property(anyText, (text) => {
    expect(sanitizeStrings(text) + terminalSafeJson(text)).not.toMatch(/[\p{Cc}\u202e]/u);
    expect(JSON.parse(terminalSafeJson(text))).toBe(text);
  });
  fc.assert(property, SEEDED);
});

test("a shell reads each quoted word back as it was", () => {
  needs("sh");
  const words = fc.sample(anyText, SEEDED);
  const printed = execFileSync("sh", ["-c", `printf '%s\\0' ${words.map((word) => shellQuote(word)).join(" ")}`]);
  expect(printed.toString().split("\0").slice(0, -1)).toEqual(words);
});

test("the curl line avoids a name that was left out of the hosts file", () => {
  const route = { service: "go", namespace: "dev", port: 8080, key: "ana" };
  const hosts = { published: true, skipped: [{ name: "go.dev" }] };
  expect(curlForRoute(route, { hosts })).toBe(`curl -H ${shellQuote("x-devtunnel-key: ana")} http://go.dev.svc:8080/`);
});

test("a trace's body is read only up to its limit", async () => {
  needs("sparse files");
  const file = join(scratchFolder(), "huge");
  writeFileSync(file, "ab");
  expect(await readTraceBody({ data: `@${file}` })).toBe(btoa("ab"));
  truncateSync(file, 3 * 2 ** 30);
  await expect(readTraceBody({ data: `@${file}` })).rejects.toThrow("--data takes at most 4 MiB.");
});
