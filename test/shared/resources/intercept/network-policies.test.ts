import * as v from "valibot";
import { describe, expect, test } from "vitest";
import { NETWORK_POLICIES, policyDifference } from "../../../../src/shared/resources/intercept/network-policies.ts";

describe("whether NetworkPolicies treat the agent and the real pods differently", () => {
  const pods = { namespace: "shop", labels: { app: "products" } };
  const agent = { namespace: "shop", labels: { app: "devtunnel-agent" } };
  const products = { matchLabels: pods.labels };
  const denyAll = { podSelector: {} };
  const allowAll = { podSelector: {}, ingress: [{}] };
  const guardPods = { podSelector: products, ingress: [{ from: [{ podSelector: {} }] }] };
  const egress = (to) => ({ podSelector: {}, policyTypes: ["Egress"], egress: [{ to: [to] }] });

  test.each([
    ["no policies", [], undefined],
    ["policies that select both", [denyAll, allowAll], undefined],
    ["a policy for other pods", [{ podSelector: { matchLabels: { app: "db" } } }], undefined],
    ["egress to the whole namespace", [egress({ podSelector: {} })], undefined],
    ["an ingress policy on the pods alone", [guardPods], /any caller could reach them/],
    ["ingress denied to all but the pods", [denyAll, guardPods], /locked out/],
    ["ingress by port", [{ podSelector: {}, ingress: [{ ports: [{ port: "web" }] }] }], /by port/],
    ["egress to the pods alone", [egress({ podSelector: products })], /not to the agent/],
  ])("%s", (_, specs, expected) => {
    const policies = specs.map((spec) =>
      v.parse(NETWORK_POLICIES.schema, { metadata: { name: "p", namespace: "shop" }, spec }),
    );
    expect(policyDifference(policies, pods, agent)).toEqual(expected && expect.stringMatching(expected));
  });
});
