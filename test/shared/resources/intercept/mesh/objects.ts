import { HTTPRoute } from "@kubernetes-models/gateway-api/gateway.networking.k8s.io/v1/HTTPRoute";
import { VirtualService } from "@kubernetes-models/istio/networking.istio.io/v1beta1/VirtualService";
import { expect } from "vitest";
import { byGateway, byIstio, matchesRe2 } from "./proxy.ts";

export const ENTRY = "products-devtunnel-entry";
export const PROXIES = { istio: byIstio, gateway: byGateway };

export const to = (host, more = {}) => [{ destination: { host, ...more } }];

export function virtualService(name, spec) {
  return { apiVersion: "networking.istio.io/v1beta1", kind: "VirtualService", metadata: { name }, spec };
}

export function httpRoute(name, rules, parent = {}) {
  const parentRefs = [{ group: "", kind: "Service", name: "products", ...parent }];
  return {
    apiVersion: "gateway.networking.k8s.io/v1",
    kind: "HTTPRoute",
    metadata: { name },
    spec: { parentRefs, rules },
  };
}

export const under = (value, name) => ({
  matches: [{ path: { type: "PathPrefix", value } }],
  backendRefs: [{ name, port: 80 }],
});

/** Checks an object against its published schema, and the limits that a cluster or Istio's webhook enforces. */
export function expectValid({ metadata, spec }) {
  const Model = spec.parentRefs ? HTTPRoute : VirtualService;
  new Model(structuredClone({ metadata: { name: metadata.name }, spec })).validate();
  expect((spec.rules ?? []).flatMap(({ matches = [] }) => matches).length).toBeLessThanOrEqual(128);
  JSON.stringify(spec, (name, value) => {
    const expression = name === "regex" ? value : value?.type === "RegularExpression" && value.value;
    if (expression) {
      expect(expression.length).toBeLessThanOrEqual(1024);
      matchesRe2(expression, "");
    }
    return value;
  });
}
