import { expect, test } from "vitest";
import { parseClusterDomain } from "../../src/agent/pod-network.ts";

test("the cluster's domain is read from the pod's search list", () => {
  expect(parseClusterDomain("search shop.svc.corp.example svc.corp.example\nnameserver 10.0.0.10\n", "shop")).toBe(
    "corp.example",
  );
  expect(parseClusterDomain("nameserver 10.0.0.10\n", "shop")).toBe("cluster.local");
});
