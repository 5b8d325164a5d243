import { chmodSync, lstatSync, readdirSync, readFileSync, rmSync, statSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { MemoryCluster } from "../../../src/demo/kubernetes/memory-cluster.ts";
import { followTokenConfigMap } from "../../../src/shared/gateway/tokens/config-map-watch.ts";
import { issueToken } from "../../../src/shared/gateway/tokens/token.ts";
import { tokenConfigMap } from "../../../src/shared/gateway/tokens/token-config-map.ts";
import { followTokenFile, tokenFile } from "../../../src/shared/gateway/tokens/token-file.ts";
import { formatTokens, withoutToken, withToken } from "../../../src/shared/gateway/tokens/token-list.ts";
import { parseTokens } from "../../../src/shared/gateway/tokens/token-records.ts";
import { tokens } from "../../relay/setup.ts";
import { scratchFolder } from "../../support/folders.ts";
import { needs } from "../../support/platform.ts";
import { until } from "../../support/until.ts";

const issue = (name, options = {}, now = undefined) => issueToken({ name, role: "developer", ...options }, now);
const newPath = () => join(scratchFolder(), "deep", "tokens.json");

function untilTestEnds() {
  const stop = new AbortController();
  onTestFinished(() => stop.abort());
  return stop.signal;
}

const STORES = {
  file() {
    const path = newPath();
    return { store: tokenFile(path), follow: (keyring) => followTokenFile(path, keyring, untilTestEnds()) };
  },
  ConfigMap() {
    const [cluster, map] = [new MemoryCluster(), { namespace: "shop", name: "tokens" }];
    const follow = (keyring) => followTokenConfigMap(cluster, map, keyring, untilTestEnds());
    return { store: tokenConfigMap(cluster, map), follow };
  },
};

test.each(Object.keys(STORES))("a %s loses none of the tokens that are made at once", async (kind) => {
  const { store } = STORES[kind]();
  const names = ["a", "b", "c", "d", "e", "f"];
  await Promise.all(names.map((name) => store.update((records) => withToken(records, issue(name).record))));
  expect((await store.read()).map(({ name }) => name).sort()).toEqual(names);
});

test.each(Object.keys(STORES))("a server follows its %s from before there is one", async (kind) => {
  const { store, follow } = STORES[kind]();
  const { keyring } = tokens();
  await follow(keyring);
  const { token, record } = issue("ana");
  await store.update((records) => withToken(records, record));
  const principal = await until(() => keyring.admit(token));
  const ended = new Promise((resolve) => principal.watch(resolve));
  await store.update((records) => withoutToken(records, "ana", store.place));
  expect(await ended).toContain("revoked");
});

test("a damaged or deleted file leaves no token in force, until it is fixed", async () => {
  const path = newPath();
  const { token, record } = issue("ana");
  await tokenFile(path).update(() => [record]);
  const { keyring, logged } = tokens();
  const reload = await followTokenFile(path, keyring, untilTestEnds());
  const statusAfter = async (change) => {
    change();
    await reload();
    return Promise.resolve(token)
      .then((each) => keyring.admit(each).owner)
      .catch(({ status }) => status);
  };
  expect(await statusAfter(() => writeFileSync(path, '{\n"version": 1,\n}'))).toBe(503);
  expect(logged[0]).toContain("not JSON, at line 3");
  expect(await statusAfter(() => writeFileSync(path, `\uFEFF${formatTokens([record])}`, "utf16le"))).toBe("token ana");
  expect(await statusAfter(() => rmSync(path))).toBe(401);
});

test("the file holds no secret, is private, and keeps its link and mode; a refusal leaves nothing", async () => {
  needs("modes");
  const path = newPath();
  const { token, record } = issue("ana");
  await tokenFile(path).update(() => [record]);
  expect(readFileSync(path, "utf8")).not.toContain(token.slice(-20));
  expect(statSync(path).mode & 0o777).toBe(0o600);
  const link = join(scratchFolder(), "link");
  symlinkSync(path, link);
  chmodSync(path, 0o640);
  await tokenFile(link).update((records) => withToken(records, issue("bo").record));
  await expect(tokenFile(link).update((records) => withToken(records, record))).rejects.toThrow("already a token");
  expect([lstatSync(link).isSymbolicLink(), statSync(path).mode & 0o777]).toEqual([true, 0o640]);
  expect(readdirSync(dirname(path))).toEqual(["tokens.json"]);
});

test.each([
  [{ version: 2, future: true }, "has version 2"],
  [{ token: { namespace: ["shop"] } }, "tokens.0.namespace is an unknown key"],
  [{ token: { expiresAt: undefined } }, "tokens.0.expiresAt is missing"],
  [{ token: { expiresAt: "01/02/2030" } }, "tokens.0.expiresAt must be a time"],
  [{ token: { namespaces: "shop" } }, 'tokens.0.namespaces must be "all"'],
  [{ token: { role: "agent" } }, "must name one cluster"],
  [{ token: { sha256: "devtunnel_secret" } }, /sha256 must be 64 hexadecimal digits\.$/],
])("an invalid list is refused with the cause: %j", ({ token, ...top }, message) => {
  const text = JSON.stringify({ version: 1, tokens: [{ ...issue("ana").record, ...token }], ...top });
  expect(() => parseTokens(text, "here")).toThrow(message);
});

test("whatever is stored in a field, reading gives a list or a message", () => {
  const { record } = issue("ana");
  const property = fc.property(fc.constantFrom(...Object.keys(record)), fc.jsonValue(), (key, value) => {
    try {
      expect(parseTokens(formatTokens([{ ...record, [key]: value }]), "here")).toEqual([{ ...record, [key]: value }]);
    } catch (error) {
      expect(error).toMatchObject({ code: "usage", message: expect.stringContaining("tokens.0") });
    }
  });
  fc.assert(property, { seed: 5, numRuns: 300 });
});

test("a developer's token lasts 90 days unless told otherwise, and an expired one gives up its name", () => {
  const expiry = (options) => issue("ana", options, new Date(0)).record.expiresAt;
  expect([{}, { expires: "1d12h" }, { expires: "never" }, { role: "agent", clusters: "a" }].map(expiry)).toEqual([
    "1970-04-01T00:00:00.000Z",
    "1970-01-02T12:00:00.000Z",
    null,
    null,
  ]);
  const { record } = issue("ana");
  expect(withToken([issue("ana", {}, new Date(0)).record], record)).toEqual([record]);
});

test.each([
  [{ expires: "30" }, "not a duration"],
  [{ expires: "0d" }, "not a duration"],
  [{ expires: "999999999999999w" }, "not a duration"],
  [{ namespaces: "" }, "takes 1 to 50 names"],
  [{ namespaces: "Shop" }, "cannot name a namespace"],
  [{ name: "ana\nbo" }, "cannot name a token"],
  [{ name: "devtunnel_abc" }, "That is a token"],
  [{ role: "agent", clusters: "a,b" }, "exactly one cluster"],
])("the options %j are refused", (options, message) => {
  expect(() => issue("ana", options)).toThrow(message);
});
