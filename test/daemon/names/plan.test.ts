import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { AddressBook } from "../../../src/daemon/names/address-book.ts";
import { planNames } from "../../../src/daemon/names/plan.ts";
import { isNameAddress } from "../../../src/shared/protocol/helper/addresses.ts";
import { scratchFolder } from "../../support/folders.ts";

const service = (name, namespace, pods = []) => ({ name, namespace, ports: [80], pods });
const rules = { namespace: "shop", chosenNamespaces: [], clusterDomain: "k8s.test", hostname: "Laptop" };
const plan = (entries, more = {}) => planNames(entries, { ...rules, ...more });
const namesOf = (entries, more) => plan(entries, more).targets.flatMap(({ names }) => names);

test("a Service has three names, and a bare one in the connection's namespace", () => {
  expect(plan([service("pg", "db"), service("web", "shop")]).targets.map(({ names }) => names)).toEqual([
    ["web.shop.svc.k8s.test", "web.shop.svc", "web.shop", "web"],
    ["pg.db.svc.k8s.test", "pg.db.svc", "pg.db"],
  ]);
});

test("each pod of a headless Service is a target of its own", () => {
  const { targets } = plan([service("kafka", "shop", ["kafka-0", "kafka-1", "kafka-1"])]);
  expect(targets.map(({ id }) => id)).toEqual(["kafka.shop", "kafka-0.kafka.shop", "kafka-1.kafka.shop"]);
  expect(targets[1].names).toContain("kafka-0.kafka");
});

test("names that would hide a real host are skipped, with the reason", () => {
  const { skipped } = plan([
    service("go", "dev"),
    service("example", "com", ["www"]),
    service("org", "shop", ["example"]),
    service("localhost", "shop"),
    service("laptop", "shop"),
  ]);
  expect(Object.fromEntries(skipped.map(({ name, reason }) => [name, reason]))).toEqual({
    "go.dev": ".dev is a public top-level domain",
    "example.com": ".com is a public top-level domain",
    "www.example.com": ".com is a public top-level domain",
    "example.org": ".org is a public top-level domain",
    localhost: "it names this machine",
    laptop: "it names this machine",
  });
});

test("a namespace named like a top-level domain gets its short names only if the user chooses it", () => {
  expect(namesOf([service("go", "dev")])).toEqual(["go.dev.svc.k8s.test", "go.dev.svc"]);
  expect(namesOf([service("go", "dev")], { chosenNamespaces: ["dev"] })).toContain("go.dev");
});

test("no name is given twice", () => {
  const names = namesOf([service("a", "b"), service("b", "svc", ["a"]), service("b", "shop", ["a"])]);
  expect(names).toEqual([...new Set(names)]);
});

test("an invalid name is left out, and its control characters are not passed on", () => {
  const { targets, skipped } = plan([service("a\n\x1b", "shop"), service("web", "shop")]);
  expect(targets).toHaveLength(1);
  expect(skipped).toEqual([{ name: "a??.shop.svc.k8s.test", reason: "it is not a valid name" }]);
});

test("past the limit, the connection's namespace is still served", () => {
  const many = Array.from({ length: 10_000 }, (_, i) => service(`s${i}`, "aaa-big"));
  const { targets, skipped } = plan([...many, service("web", "shop")]);
  expect([targets.length, targets[0].id]).toEqual([10_000, "web.shop"]);
  expect(skipped).toEqual([{ name: "s9999.aaa-big", reason: expect.stringContaining("the limit is 10000") }]);
});

test("addresses are distinct, and stay the same next time, whatever the order and the other names", async () => {
  const path = join(scratchFolder(), "addresses.json");
  const targets = Array.from({ length: 3000 }, (_, i) => ({ id: `s${i}.shop` }));
  const first = new AddressBook(path);
  const assigned = first.assign(targets);
  await first.save();
  expect(new Set(assigned.map(({ address }) => address).filter(isNameAddress)).size).toBe(3000);

  const second = new AddressBook(path);
  await second.load();
  second.assign(targets.map(({ id }) => ({ id: `new-${id}` })));
  expect(second.assign(targets.toReversed()).toReversed()).toEqual(assigned);
});

test("names that come and go never use up the range", () => {
  const book = new AddressBook(join(scratchFolder(), "addresses.json"));
  const [kept] = book.assign([{ id: "web.shop" }]);
  for (let batch = 0; batch < 8; batch++) {
    const shortLived = Array.from({ length: 5000 }, (_, i) => ({ id: `job-${batch}-${i}` }));
    expect(book.assign([{ id: "web.shop" }, ...shortLived])[0]).toEqual(kept);
  }
});

test.each(["{", '{"version":2}', '{"version":1,"addresses":[["web.shop","10.0.0.1"]]}'])(
  "the damaged address file %s is ignored",
  async (content) => {
    const path = join(scratchFolder(), "addresses.json");
    writeFileSync(path, content);
    const book = new AddressBook(path);
    await book.load();
    expect(book.assign([{ id: "web.shop" }])).toEqual(new AddressBook(path).assign([{ id: "web.shop" }]));
  },
);
