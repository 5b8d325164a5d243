import { expect, test } from "vitest";
import { parseRelayFlags } from "../../../../src/cli/admin/agent-flags.ts";
import { parseExposure } from "../../../../src/cli/admin/exposure-flags.ts";
import { tokenConfigMap } from "../../../../src/shared/gateway/tokens/token-config-map.ts";
import { exposedUrl } from "../../../../src/shared/resources/agent-settings.ts";
import { agentManifest, relayManifest } from "../../../../src/shared/resources/install/manifest.ts";
import { uninstallAgent } from "../../../../src/shared/resources/install/uninstall.ts";
import { INGRESSES, SECRETS } from "../../../../src/shared/resources/kinds.ts";
import { clusterWithRollouts, install } from "./setup.ts";

const AGENT = { name: "devtunnel-agent", namespace: "shop" };
const exposure = (flags) => parseExposure(flags, AGENT);
const byKind = (objects) => Object.fromEntries(objects.map((object) => [object.kind, object]));
const manifest = (flags) =>
  byKind(agentManifest({ namespace: "shop", slices: true, code: "", exposure: exposure(flags) }));
const RELAY = { relay: { url: "wss://relay.example" }, relayToken: "devtunnel_one" };

test.each([
  [{ expose: "clusterIP" }, "ws://devtunnel-agent.shop.svc:8443"],
  [{ expose: "nodePort", host: "fd00::1", nodePort: "30443", tlsSecret: "tls" }, "wss://[fd00::1]:30443"],
  [{ expose: "ingress", domain: "Dev.example", pathPrefix: "dt/" }, "ws://devtunnel-agent-shop.dev.example/dt"],
  [{ expose: "secureRoute", host: "a.example" }, "wss://a.example"],
])("%j is reached at %s", (flags, url) => {
  expect(exposedUrl(AGENT, exposure(flags))).toBe(url);
});

test.each([
  [{ host: "a.example" }, "--host goes with --expose nodePort, ingress, route or secureRoute"],
  [{ expose: "ingress" }, "needs --host or --domain"],
  [{ expose: "ingress", host: "https://a.example" }, "not a host name"],
  [{ expose: "route", tlsSecret: "tls" }, "--tls-secret goes with"],
  [{ expose: "secureRoute", tlsSecret: "tls", pathPrefix: "/dt" }, "cannot have a path"],
  [{ expose: "nodePort", nodePort: "70000" }, "not a port"],
  [{ expose: "nodePort", pathPrefix: "/a/../b" }, "not a plain path"],
  [{ expose: "nodePort", annotation: ["no value"] }, "not an annotation"],
])("%j is refused", (flags, message) => {
  expect(() => exposure(flags)).toThrow(message);
});

test("an unencrypted relay needs its own flag, and a token is not accepted as an argument", async () => {
  await expect(parseRelayFlags({ relay: "ws://relay.example" })).rejects.toThrow("unencrypted");
  expect(await parseRelayFlags({ relay: "http://relay.example/dt/", relayAllowPlaintext: true })).toEqual({
    relay: { url: "ws://relay.example/dt" },
  });
  await expect(parseRelayFlags({ relayTokenFile: "devtunnel_abc" })).rejects.toThrow("not the token itself");
});

test("a Route ends TLS at the router, or passes it to the pod that has the Secret", () => {
  const routeOf = (flags) => {
    const { Route, Service, Deployment } = manifest({ host: "a.example", ...flags });
    const { volumes, securityContext } = Deployment.spec.template.spec;
    expect(Route.spec).toMatchObject({
      to: { name: Service.metadata.name },
      port: { targetPort: Service.spec.ports[0].name },
    });
    expect(securityContext.runAsUser).toBeUndefined();
    return [Route.spec.tls?.termination, volumes[1]?.secret.secretName];
  };
  expect(
    [{ expose: "route" }, { expose: "secureRoute" }, { expose: "secureRoute", tlsSecret: "own" }].map(routeOf),
  ).toEqual([
    [undefined, undefined],
    ["edge", undefined],
    ["passthrough", "own"],
  ]);
});

test("an exposed agent and a relay may each read one ConfigMap, and the relay nothing else", () => {
  const rule = (name) => ({
    apiGroups: [""],
    resources: ["configmaps"],
    verbs: ["list", "watch"],
    resourceNames: [name],
  });
  expect(manifest({ expose: "clusterIP" }).Role.rules.at(-1)).toEqual(rule("devtunnel-agent-tokens"));
  const relay = byKind(relayManifest({ namespace: "ops", exposure: { kind: "clusterIP" }, code: "" }));
  expect(relay.Role.rules).toEqual([rule("devtunnel-relay-tokens")]);
});

test("an upgrade keeps the exposure, and changing it removes only the fields that we set", async () => {
  const { cluster, snapshot } = await clusterWithRollouts();
  await install(cluster);
  const plain = Object.keys(await snapshot()).sort();
  const ingress = { expose: "ingress", host: "a.example" };
  await install(cluster, { ...RELAY, exposure: exposure({ ...ingress, tlsSecret: "tls", annotation: ["ours=1"] }) });
  expect(await install(cluster)).toMatchObject({ changed: false, exposure: { kind: "ingress" }, relay: RELAY.relay });

  await cluster.patch(INGRESSES, "shop", AGENT.name, { metadata: { annotations: { theirs: "1" } } });
  await install(cluster, { exposure: exposure(ingress) });
  const { metadata, spec } = await cluster.get(INGRESSES, "shop", AGENT.name);
  expect([metadata.annotations, spec.tls]).toEqual([{ theirs: "1" }, undefined]);

  await install(cluster, { exposure: "none", relay: "none" });
  expect(Object.keys(await snapshot()).sort()).toEqual(plain);
});

test("the agent's token is in its Secret alone, and a new one makes a new pod", async () => {
  const { cluster, snapshot } = await clusterWithRollouts();
  const { pod } = await install(cluster, RELAY);
  const holders = Object.entries(await snapshot()).filter(([, object]) =>
    [RELAY.relayToken, btoa(RELAY.relayToken)].some((form) => JSON.stringify(object).includes(form)),
  );
  expect(holders.map(([key]) => key)).toEqual(["Secret shop/devtunnel-agent-relay"]);
  expect((await install(cluster, { relayToken: "devtunnel_two" })).pod.metadata.name).not.toBe(pod.metadata.name);
  expect((await cluster.get(SECRETS, "shop", "devtunnel-agent-relay")).data).toEqual({ token: btoa("devtunnel_two") });
});

test("a failed install and an uninstall each leave no exposure object and no token", async () => {
  const { cluster, snapshot } = await clusterWithRollouts();
  const before = await snapshot();
  const options = { ...RELAY, exposure: exposure({ expose: "secureRoute" }) };
  await expect(install(cluster, { ...options, image: "nosuch:1" })).rejects.toThrow("cannot pull");
  expect(await snapshot()).toEqual(before);
  await install(cluster, options);
  await tokenConfigMap(cluster, { namespace: "shop", name: "devtunnel-agent-tokens" }).update(() => []);
  await uninstallAgent(cluster, "shop", () => {});
  expect(await snapshot()).toEqual(before);
});
