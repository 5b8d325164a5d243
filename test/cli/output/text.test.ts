import { execFileSync } from "node:child_process";
import { truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { curlForRoute } from "../../../src/cli/output/phrases.ts";
import { sanitizeStrings, shellQuote, terminalSafeJson } from "../../../src/cli/output/text.ts";
import { readTraceBody } from "../../../src/cli/traffic/trace/request.ts";
import { scratchFolder } from "../../support/folders.ts";
import { needs } from "../../support/platform.ts";
import { anyText, SEEDED } from "../any-text.ts";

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
