import { execFileSync } from "node:child_process";
import { parse } from "dotenv";
import fc from "fast-check";
import { expect, test } from "vitest";
import { asData, asProcessEnvironment, asScript } from "../../../../src/cli/run/environment/formats.ts";
import { needs } from "../../../support/platform.ts";

const SEED = { seed: 20_261 };
const PIECES = ["'", '"', "`", "\\", "\\n", "\\r", "\n", "\r", "\t", " ", "#", "=", "$", "$(id)", "!", "%s", "*", "a"];
const awkward = fc.oneof(
  fc.string({ unit: fc.constantFrom(...PIECES, "é", "😀", "\u001b", "\u2028", "\u202e", "“", "\nB=1"), maxLength: 6 }),
  fc.string({ unit: "binary" }).map((text) => text.replaceAll("\0", "")),
);
const bytes = fc.uint8Array({ min: 1 });
const numbered = (values) => new Map(values.map((value, index) => [`V${index}`, Buffer.from(value)]));
const one = (name, value) => new Map([[name, Buffer.from(value)]]);

test.each(["sh", "bash"])("%s reads any bytes back from the shell format", (shell) => {
  needs("sh");
  const values = fc.array(fc.oneof(awkward, bytes), { minLength: 100, maxLength: 100 });
  const roundTrip = (some) => {
    const variables = numbered(some);
    const script = asScript(variables, "shell");
    const input = `${script}printf '%s\\0' ${[...variables.keys()].map((name) => `"$${name}"`).join(" ")}`;
    const read = execFileSync(shell, { input, env: { PATH: process.env.PATH, LC_ALL: "C.UTF-8" } });
    expect(read).toEqual(Buffer.concat([...variables.values()].flatMap((value) => [value, Buffer.of(0)])));
    expect(script.replace(/[\t\n]/g, "")).not.toMatch(/\p{Cc}/u);
  };
  fc.assert(fc.property(values, roundTrip), { ...SEED, numRuns: 4, endOnFailure: true });
});

test("dotenv reads back each value that the format does not refuse", () => {
  let carried = 0;
  const isCarried = (text) => {
    try {
      return Boolean(asScript(one("A", text), "dotenv"));
    } catch (error) {
      expect(error.message).toContain("cannot carry A");
      expect(text).toMatch(/\\|^(?=.*\r)(?=.*")|^(?=.*')(?=.*")(?=.*`)/s);
      return false;
    }
  };
  const roundTrip = (texts) => {
    const variables = numbered(texts.filter(isCarried));
    carried += variables.size;
    expect(parse(asScript(variables, "dotenv"))).toEqual(asData(variables));
  };
  fc.assert(fc.property(fc.array(awkward), roundTrip), { ...SEED, numRuns: 1000 });
  expect(carried).toBeGreaterThan(2000);
});

test("PowerShell gets one line of ASCII, in which nothing is left to expand", () => {
  expect(asScript(one("a.b", 'x "$y" `\n“'), "powershell")).toBe(
    // biome-ignore lint/suspicious/noTemplateCurlyInString: PowerShell's own syntax
    '${env:a.b} = "x `"`$y`" ``$([char]10)$([char]8220)"\n',
  );
});

test.each([
  ["shell", "app.name", "x", "not a valid name"],
  ["shell", "A;id", "x", "not a valid name"],
  ["shell", "OPTIND", "x", "the shell sets it"],
  ["shell", "A", "\0", "zero byte"],
  ["dotenv", "A", '"\r\n', "no quoting"],
  ["dotenv", "A", [255], "not UTF-8"],
  ["powershell", "A}", "x", "not a valid name"],
])("%s refuses %s = %j by name", (format, name, value, why) => {
  expect(() => asScript(one(name, value), format)).toThrow(`cannot carry ${name} (`);
  expect(() => asScript(one(name, value), format)).toThrow(why);
});

test("JSON and a process take any name, and refuse what is not text", () => {
  expect(JSON.stringify(asData(one("__proto__", "\0")))).toBe('{"__proto__":"\\u0000"}');
  expect(asProcessEnvironment(one("app.name", "x"))).toEqual({ "app.name": "x" });
  expect(() => asData(one("KEY", [255]))).toThrow("KEY (not UTF-8)");
  expect(() => asProcessEnvironment(one("KEY", "\0"))).toThrow("KEY (holds a zero byte)");
});
