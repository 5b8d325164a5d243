import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { APIS } from "./apis.ts";
import { fixtureJson } from "./fixtures.ts";
import { fieldsOf } from "./shape.ts";

test.each(APIS)("the calls of the %s API keep every field, with its type and its allowed values", (name, api) => {
  const today = Object.entries(api).flatMap(([method, { params, result }]) => [
    ...fieldsOf(params, `${method} params`),
    ...fieldsOf(result, `${method} result`),
  ]);
  expect(fixtureJson("calls.json")[name].filter((field) => !today.includes(field))).toEqual([]);
});

const DIST = fileURLToPath(new URL("../../dist", import.meta.url));

// Many of these names appear only when something fails, or only on a real cluster, so no scenario shows them.
test.each(Object.entries(fixtureJson("names.json")))(
  "the built programs still spell the %s as they did",
  (_, names) => {
    const programs = readdirSync(DIST).filter((file) => /\.c?js$/.test(file));
    const code = programs.map((file) => readFileSync(join(DIST, file), "utf8")).join("\n");
    // The build removes comments. What is left of a name is a string, or for a variable a property of `process.env`.
    const isSpelt = (name) => new RegExp(/^[A-Z_]+$/.test(name) ? `\\b${name}\\b` : `["'\`]${name}["'\`$]`).test(code);
    expect(names.filter((name) => !isSpelt(name))).toEqual([]);
  },
);
