import { expect, test } from "vitest";
import { curlForIntercept, servicePortText } from "../../../src/cli/output/phrases.ts";
import { viaDetails } from "../../../src/cli/output/via-text.ts";

function diverted({ service = "products", via = "pod", clusterIP = "10.96.0.9", podPorts = [8080] } = {}) {
  const pods = via === "pod" ? { routed: 2, ready: 3 } : undefined;
  return { diversion: { service, namespace: "shop", via, pods }, workload: { clusterIP, podPorts } };
}

test("only attached routers come with the line about ephemeral containers", () => {
  const way = ["Via", expect.stringMatching(/^pod \(2 of 3 pods\): /)];
  expect(viaDetails([diverted()])).toEqual([way, ["", expect.stringContaining("until the pod is replaced")]]);
  expect(viaDetails([diverted({ podPorts: [] })])).toEqual([way]);
  expect(viaDetails([diverted({ via: "slices" })])).toEqual([["Via", expect.stringMatching(/^slices: /)]]);
});

test("a workload is shown as kubectl names it", () => {
  expect(servicePortText({ service: "statefulset--db", namespace: "shop", port: 80 })).toBe("statefulset/db.shop:80");
});

test.each([
  ["a Service", {}, 80, true],
  ["a headless Service whose port is its pods'", { clusterIP: "None" }, 8080, true],
  ["a headless Service whose pods have another port", { clusterIP: "None" }, 80, false],
  ["a workload", { service: "deployment--worker", clusterIP: "None" }, 8080, false],
])("whether there is a curl command for %s", (_, options, port, hasOne) => {
  const result = diverted(options);
  const intercept = { ...result.diversion, port, key: "ana", rule: { all: false } };
  const summary = { socks: "127.0.0.1:1080", hosts: { published: false } };
  expect(curlForIntercept(intercept, result, summary) !== undefined).toBe(hasOne);
});
