import fc from "fast-check";
import { expect, test } from "vitest";
import { parseLocalAddress, parsePortFlags, parseService, parseServiceOrWorkload } from "../../src/cli/arguments.ts";
import { formatAddress } from "../../src/shared/host/local-server.ts";
import { anyText, SEEDED } from "./any-text.ts";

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

test.each([
  ["deployment/worker", "deployment--worker", undefined],
  ["deploy/worker.shop", "deployment--worker", "shop"],
  ["Deployments.apps/worker", "deployment--worker", undefined],
  ["sts/db", "statefulset--db", undefined],
  ["ds/logs", "daemonset--logs", undefined],
  [`deployment/${"a".repeat(51)}`, `deployment--${"a".repeat(51)}`, undefined],
  ["services/products.shop", "products", "shop"],
])("%s is sent as %s", (typed, service, namespace) => {
  expect(parseServiceOrWorkload(typed, undefined)).toEqual({ service, namespace });
});

test.each([
  "pod/worker",
  "rs/worker",
  "deployment/",
  "deployment/a_b",
  "deployment/my.app",
  `deployment/${"a".repeat(52)}`,
])("%s cannot be intercepted in the namespace shop", (typed) =>
  expect(() => parseServiceOrWorkload(typed, "shop")).toThrow(isUsage),
);
