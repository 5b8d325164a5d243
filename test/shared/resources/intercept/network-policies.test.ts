import * as v from "valibot";
import { describe, expect, test } from "vitest";
import { NETWORK_POLICIES, policyDifference } from "../../../../src/shared/resources/intercept/network-policies.ts";

describe("NetworkPolicies", () => {
  const pods = { namespace: "shop", labels: { app: "products" } };
  const agent = { namespace: "shop", labels: { app: "devtunnel-agent" } };
  const products = { matchLabels: pods.labels };
  const denyAll = { podSelector: {} };
  const allowAll = { podSelector: {}, ingress: [{}] };
  const guardPods = { podSelector: products, ingress: [{ from: [{ podSelector: {} }] }] };
  const egress = (to) => ({ podSelector: {}, policyTypes: ["Egress"], egress: [{ to: [to] }] });

  test.each([
    ["none", [], undefined],
    ["the same for both", [denyAll, allowAll], undefined],
    ["about other pods", [{ podSelector: { matchLabels: { app: "db" } } }], undefined],
    ["out to the whole namespace", [egress({ podSelector: {} })], undefined],
    ["guarding the pods alone", [guardPods], /any caller could reach them/],
    ["admitting callers to the pods alone", [denyAll, guardPods], /locked out/],
    ["by port", [{ podSelector: {}, ingress: [{ ports: [{ port: "web" }] }] }], /by port/],
    ["out to the pods alone", [egress({ podSelector: products })], /not to the agent/],
  ])("%s", (_, specs, expected) => {
    const policies = specs.map((spec) =>
      v.parse(NETWORK_POLICIES.schema, { metadata: { name: "p", namespace: "shop" }, spec }),
    );
    expect(policyDifference(policies, pods, agent)).toEqual(expected && expect.stringMatching(expected));
  });
});
