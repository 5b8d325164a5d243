import { expect, test } from "vitest";
import { describeRuleConflict } from "../../../../src/shared/net/routing/matcher.ts";
import { parseMatchers, parseRoutingKey } from "../../../../src/shared/net/routing/matcher-flags.ts";
import { describeMatcher } from "../../../../src/shared/net/routing/rule.ts";
import { ruleFor } from "../../../support/rules.ts";

const rule = (key, flags = {}, more = {}) => ruleFor(key, { matchers: parseMatchers(flags), ...more });
const strict = (key, ...header) => rule(key, { header }, { match: "all" });
const usage = (text) => expect.objectContaining({ code: "usage", message: expect.stringContaining(text) });

test.each([
  ['the key "ana"', rule("ana"), rule("ana")],
  ["--all", rule("ana", {}, { all: true }), rule("bob", {}, { all: true })],
  ["--header x=y", rule("ana", { header: ["a=b", "X=y"] }), rule("bob", { header: ["x: y"] })],
  ["--path /api/", rule("ana", { path: ["/api/"] }), rule("bob", { path: ["/api"] })],
  ["--client-ip 10.0.0.1", rule("ana", { clientIp: ["10.0.0.1"] }), rule("bob", { clientIp: ["::ffff:a00:1/128"] })],
  ["--header a=1", strict("ana", "a=1", "b=2"), rule("bob", { header: ["a=1"] })],
  ["--header a=1 --header b=2", strict("ana", "a=1", "b=2"), strict("bob", "b=2", "a=1")],
  [undefined, strict("ana", "a=1", "user=ana"), strict("bob", "a=1", "user=bob")],
  [undefined, rule("ana", { header: ["a=1"] }, { all: true }), rule("ana2", { cookie: ["a=1"] })],
  [undefined, strict("ana"), strict("bob")],
])("two rules clash over %s", (phrase, wanted, held) => expect(describeRuleConflict(wanted, held)).toBe(phrase));

test("a valid key is returned as it is", () => expect(parseRoutingKey("Ana_k3.f-9")).toBe("Ana_k3.f-9"));

test.each(["", "a b", "ana\n", "é", "k".repeat(64)])("the key %j is refused with the rule", (text) => {
  expect(() => parseRoutingKey(text)).toThrow(usage("1 to 63"));
});

test("matchers are split at the first sign, and given once", () => {
  expect(parseMatchers({ header: ["X-A=b=c:d", "x-a: b=c:d"], query: ["q="] })).toEqual([
    { type: "header", name: "x-a", value: "b=c:d" },
    { type: "query", name: "q", value: "" },
  ]);
});

test.each([
  [{ header: ["x-user"] }, 'has no "="'],
  [{ query: ["=1"] }, "has no name"],
  [{ header: ["a b=c"] }, "cannot be the name of a header"],
  [{ header: ["a=b\r\nc: d"] }, "control character"],
  [{ cookie: ["a=1; b=2"] }, 'cannot hold ";"'],
  [{ path: ["api"] }, 'start with "/"'],
  [{ path: ["/a?b=c"] }, 'ends before "?"'],
  [{ path: ["/api/*"] }, "not a pattern"],
  [{ clientIp: ["10.0.0.0/33"] }, "no IP address or range"],
  [{ clientIp: ["10.0.0.0/"] }, "no IP address or range"],
  [{ path: [`/${"a".repeat(1024)}`] }, "at most 1024"],
  [{ query: Array.from({ length: 33 }, (_, index) => `a=${index}`) }, "at most 32"],
])("a bad matcher is refused with its cause (%#)", (flags, cause) => {
  expect(() => parseMatchers(flags)).toThrow(usage(cause));
});

test("a teammate's matcher cannot act on the terminal", () => {
  expect(describeMatcher({ type: "header", name: "a", value: "\x1b[2J\x9b" })).toBe('--header "a=\\u001b[2J\\u{9b}"');
});
