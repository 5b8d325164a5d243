import { statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import * as v from "valibot";
import { expect, test } from "vitest";
import { RoutingKey } from "../../../../src/shared/net/routing/rule.ts";
import { loadIdentity, newIdentity } from "../../../../src/shared/protocol/daemon/identity.ts";
import { scratchFolder } from "../../../support/folders.ts";
import { needs } from "../../../support/platform.ts";

test("an identity lasts, is private, and is recreated when damaged", () => {
  needs("modes");
  const stateDir = scratchFolder();
  const path = join(stateDir, "identity.json");
  const first = loadIdentity(stateDir);
  expect(loadIdentity(stateDir)).toEqual(first);
  expect(statSync(path).mode & 0o777).toBe(0o600);
  writeFileSync(path, "{");
  expect(loadIdentity(stateDir).secret).not.toBe(first.secret);
});

test.each([
  ["Ana", /^ana-\w{4}$/],
  ["CORP\\José Núñez", /^corpjosenunez-/],
  ["山田", /^dev-/],
  ["a".repeat(70), /^a{20}-/],
])("the user %s gets a valid key", (user, pattern) => {
  expect(v.parse(RoutingKey, newIdentity(user, "laptop.local").key)).toMatch(pattern);
});
