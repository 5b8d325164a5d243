import { expect, test } from "vitest";
import { formatLabelQuery, matchesLabelQuery, matchesSelector } from "../../../src/shared/kube/labels.ts";

const labels = { app: "web", tier: "" };

test.each([
  ["app", "In", ["web", "db"], true],
  ["app", "NotIn", ["web"], false],
  ["other", "NotIn", ["web"], true],
  ["tier", "Exists", [], true],
  ["constructor", "Exists", [], false],
  ["other", "DoesNotExist", [], true],
  ["other", "Gt", ["1"], false],
])("%s %s %j is %s", (key, operator, values, matches) => {
  expect(matchesSelector({ matchLabels: { app: "web" }, matchExpressions: [{ key, operator, values }] }, labels)).toBe(
    matches,
  );
});

test("a query needs every one of its labels", () => {
  expect(matchesLabelQuery({}, labels)).toBe(true);
  expect(matchesLabelQuery({ app: ["web"], tier: true }, labels)).toBe(true);
  expect(matchesLabelQuery({ app: "web", tier: "front" }, labels)).toBe(false);
});

test("a query is written as kubectl takes it", () => {
  expect(formatLabelQuery({ a: "1", b: ["2", "3"], c: true, d: [] })).toBe("a=1,b in (2,3),c,d,!d");
});
