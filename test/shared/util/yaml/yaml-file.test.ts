import { writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import * as v from "valibot";
import { expect, test } from "vitest";
import { stringify } from "yaml";
import { Config } from "../../../../src/shared/config/config-schema.ts";
import { readYamlFile } from "../../../../src/shared/util/yaml/yaml-file.ts";
import { parseYaml } from "../../../../src/shared/util/yaml/yaml-syntax.ts";
import { scratchFolder } from "../../../support/folders.ts";

const Server = v.strictObject({ name: v.string(), port: v.number(), tls: v.boolean() });
const Schema = v.strictObject({ top: v.strictObject({ servers: v.array(Server) }) });
const CLEAN = "# für alle\ntop:\n  servers:\n  - name: web\n    port: 80\n    tls: true\n";

async function read(content, schema = Schema) {
  return (await readYamlFile(join(scratchFolder({ "file.yaml": content }), "file.yaml"))).parse(schema);
}

const utf16 = (text) => Buffer.from(text, "utf16le");

test.each([
  ["a byte-order mark", `\uFEFF${CLEAN}`],
  ["CRLF", CLEAN.replaceAll("\n", "\r\n")],
  ["CR", CLEAN.replaceAll("\n", "\r")],
  ["UTF-16", utf16(`\uFEFF${CLEAN.replaceAll("\n", "\r\n")}`)],
  ["big-endian UTF-16", utf16(`\uFEFF${CLEAN}`).swap16()],
  ["UTF-16 without a mark", utf16(CLEAN)],
  ["a code page in a comment", Buffer.from(CLEAN, "latin1")],
  ["tabs", CLEAN.replaceAll("  ", "\t")],
  ["no-break spaces", CLEAN.replaceAll("  ", "\u00a0\u00a0")],
  ["no-break spaces after keys", CLEAN.replaceAll(": ", ":\u00a0")],
  ["a code fence", `\`\`\`yaml\n${CLEAN}\`\`\`\n`],
  ["a quoted port", CLEAN.replace("80", '"80"')],
  ["yes for true", CLEAN.replace("true", "Yes")],
  ["document marks", `---\n${CLEAN}---\n`],
  ["a merge key", CLEAN.replace("port: 80", "<<: { port: 80 }")],
])("reads a file with %s like a clean one", async (_, content) => {
  expect(await read(content)).toEqual({ top: { servers: [{ name: "web", port: 80, tls: true }] } });
});

const bomb = [
  "a: &a [x]",
  ...[..."bcdefghij"].map((name, index) => `${name}: &${name} [${`*${"abcdefghi"[index]},`.repeat(9)}]`),
];

test.each([
  ["bad indentation", "a:\n  b: 1\n c: 2\n", ":3: invalid YAML"],
  ["an open quote", 'a: 1\nb: "x\n', ":2: invalid YAML"],
  ["a repeated key", "a: 1\nb: 2\na: 3\n", ':3: the key "a" is already on line 1.'],
  ["tabs that may mean two things", "a:\n  b:\n\tc: 1\n", ":3: the meaning depends on how wide a tab is."],
  ["a code page in a value", Buffer.from("a: 1\nb: für", "latin1"), ":2: a character is not valid UTF-8."],
  ["two documents", "a: 1\n---\nb: 2\n", ":2: a second document begins."],
  ["a missing key", CLEAN.replace("    port: 80\n", ""), ':4: top.servers[0] needs the key "port".'],
  ["a word for a number", CLEAN.replace("80", "http"), ":5: top.servers[0].port must be a number."],
  ["only text", "hello", ":1: the file must be a mapping of keys to values."],
  ["binary bytes", Buffer.from([1, 2, 0, 0, 0, 0]), " is not text"],
  ["too many bytes", `#${"x".repeat(1 << 20)}`, " is larger than the limit of 1 MiB."],
  ["deep brackets", "[".repeat(100_000), ":1: nested more than 64 levels deep."],
  ["deep lists", "- ".repeat(100_000), ":1: nested more than 64 levels deep."],
  ["stray brackets", `a: 1\n${"]".repeat(500_000)}`, ":2: invalid YAML"],
  ["many aliases", `a: &a 1\nb: [${"*a,".repeat(101)}]`, ":2: more than 100 aliases."],
  ["aliases that multiply", bomb.join("\n"), ":1: Excessive alias count"],
  ["an alias of itself", "a: &a [*a]", ":1: an alias refers to itself."],
])("refuses %s with file, line and cause", async (_, content, message) => {
  await expect(read(content)).rejects.toMatchObject({
    code: "usage",
    message: expect.stringContaining(`file.yaml${message}`),
  });
});

test("tells a missing file from one that cannot be read", async () => {
  const folder = scratchFolder();
  expect(await readYamlFile(join(folder, "absent"))).toBeUndefined();
  await expect(readYamlFile(folder)).rejects.toThrow("it is a folder");
});

test("reads back whatever was written", () => {
  const data = fc.dictionary(
    fc.stringMatching(/^[a-z]{1,5}$/),
    fc.jsonValue({ maxDepth: 3 }).map((value) => JSON.parse(JSON.stringify(value))),
    { minKeys: 1, noNullPrototype: true },
  );
  fc.assert(
    fc.property(data, (value) => void expect(parseYaml(stringify(value), {}).value).toEqual(value)),
    { seed: 1, numRuns: 100 },
  );
});

test("gives a result or a usage error for any sequence of YAML tokens", async () => {
  const path = join(scratchFolder(), "file.yaml");
  const pieces = [
    "profiles:",
    "local:",
    "connections:",
    "type:",
    "agent:",
    "namespaces:",
    "a:",
    "<<:",
    "\n",
    "\n  ",
    "\n\t",
    " ",
    "- ",
    "? ",
    "[",
    "]",
    "{",
    "}",
    ",",
    "&a ",
    "*a",
    "~",
    "1",
    '"',
    "!!set ",
    "!!binary ",
    "---",
  ];
  const property = fc.asyncProperty(fc.array(fc.constantFrom(...pieces), { maxLength: 14 }), async (parts) => {
    writeFileSync(path, parts.join(" "));
    const outcome = await readYamlFile(path)
      .then((file) => file.parse(Config))
      .catch((error) => error);
    expect(outcome instanceof Error ? outcome.code : typeof outcome.profiles).toMatch(/^(usage|object)$/);
  });
  await fc.assert(property, { seed: 1, numRuns: 300 });
});
