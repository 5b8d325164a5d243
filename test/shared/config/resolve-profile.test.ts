import { join } from "node:path";
import * as v from "valibot";
import { describe, expect, test } from "vitest";
import { loadProfiles, resolveProfile } from "../../../src/shared/config/resolve-profile.ts";
import { Profile } from "../../../src/shared/protocol/profile.ts";
import { scratchFolder } from "../../support/folders.ts";
import { kubeconfig } from "./kubeconfig.ts";

const CONFIG = `defaultProfile: staging
profiles:
  staging:
    kubeContext: staging
    namespace: shop
    namespaces: [shop, db]
    agent: { namespace: tools, image: "node:22-alpine" }
  vpn:
    type: ProxyAddress
    proxyAddress: proxy.example.com:1080
    url: ws://devtunnel-agent.shop.svc:8443
    tokenFile: ~/vpn.token
`;

function home(config) {
  const contexts = [...kubeconfig().contexts, { name: "prod" }];
  const file = config === undefined ? {} : { ".config/devtunnel/config.yaml": config };
  return { HOME: scratchFolder({ ".kube/config": { ...kubeconfig(), contexts }, ...file }) };
}

describe("without profiles", () => {
  test.each([undefined, "", "# nothing yet\n", "---\n", "profiles:\n"])(
    "with the file %j, the kube context is the profile",
    async (config) => {
      const profile = { name: "dev", type: "PortForward", kubeContext: "dev", agent: {} };
      expect(await resolveProfile({}, home(config))).toEqual(profile);
      expect(await loadProfiles({}, home(config))).toEqual([profile]);
    },
  );

  test("--context and --profile each name a context", async () => {
    for (const flags of [{ context: "prod" }, { profile: "prod" }]) {
      expect(await resolveProfile(flags, home())).toMatchObject({ name: "prod", kubeContext: "prod" });
    }
    await expect(resolveProfile({ profile: "prd" }, home())).rejects.toMatchObject({ hint: 'Did you mean "prod"?' });
  });

  test("there are none to list without a kubeconfig", async () => {
    expect(await loadProfiles({}, { HOME: scratchFolder() })).toEqual([]);
  });
});

describe("with profiles", () => {
  test("the default profile is used, and flags override it", async () => {
    const profile = await resolveProfile({ context: "prod", namespace: "db", kubeconfig: "k" }, home(CONFIG));
    expect(v.parse(Profile, JSON.parse(JSON.stringify(profile)))).toEqual({
      name: "staging",
      type: "PortForward",
      kubeconfig: join(process.cwd(), "k"),
      kubeContext: "prod",
      namespace: "db",
      namespaces: ["shop", "db"],
      agent: { namespace: "tools", image: "node:22-alpine" },
    });
  });

  test("paths are relative to the home folder or to the config file, which XDG_CONFIG_HOME may move", async () => {
    const env = home(CONFIG);
    expect((await resolveProfile({ profile: "vpn" }, env)).tokenFile).toBe(join(env.HOME, "vpn.token"));
    const XDG_CONFIG_HOME = scratchFolder({ "devtunnel/config.yaml": "profiles: { only: { kubeconfig: k } }" });
    expect((await resolveProfile({}, { ...env, XDG_CONFIG_HOME })).kubeconfig).toBe(
      join(XDG_CONFIG_HOME, "devtunnel/k"),
    );
  });

  test("several profiles without a default require a choice", async () => {
    const env = home("profiles: { a: { kubeContext: dev }, b: }");
    await expect(resolveProfile({}, env)).rejects.toMatchObject({ hint: "Pass --profile with one of: a, b." });
    expect((await resolveProfile({ context: "dev" }, env)).name).toBe("a");
    expect((await resolveProfile({ context: "prod" }, env)).name).toBe("prod");
  });

  test("values that look like numbers keep their text, and a type may be spelt loosely", async () => {
    const config =
      'version: "1"\nprofiles:\n  1.10:\n    type: port-forward\n    kubeContext: 1.10\n    namespace: 007\n    agent:\n';
    const profile = { name: "1.10", type: "PortForward", kubeContext: "1.10", namespace: "007", agent: {} };
    expect(await resolveProfile({}, home(config))).toEqual(profile);
  });

  test("Signadot's file is read, and only the chosen entry must be complete", async () => {
    const env = home(`org: acme
api_key: sd-123
local:
  virtualIPNet: 242.242.0.0/16
  connections:
  - cluster: staging
    kubeContext: dev
    kubeConfig: ~/.kube/config
    inbound: { protocol: xap }
    outbound: { macOSVPNInterface: utun6 }
  - cluster: production
    type: ControlPlaneProxy
`);
    expect(await resolveProfile({ profile: "staging" }, env)).toEqual({
      name: "staging",
      cluster: "staging",
      type: "PortForward",
      kubeContext: "dev",
      kubeconfig: join(env.HOME, ".kube/config"),
      agent: {},
    });
    await expect(resolveProfile({ profile: "production" }, env)).rejects.toThrow(/:11: .*"production" needs "url"/);
  });
});

describe("mistakes", () => {
  test.each([
    [
      "defaultProfile: staging",
      "defaultProfile: stagin",
      ':1: there is no profile "stagin".',
      'Did you mean "staging"?',
    ],
    ["profiles:", "profile:", ':2: unknown key "profile".', 'Did you mean "profiles"?'],
    ["kubeContext", "kubeContxt", ':4: unknown key "kubeContxt" in profiles.staging.', 'Did you mean "kubeContext"?'],
    ["image", "imgae", ':7: unknown key "imgae" in profiles.staging.agent.', 'Did you mean "image"?'],
    [
      "type: ProxyAddress",
      "type: ProxyAdress",
      ':9: profiles.vpn.type cannot be "ProxyAdress".',
      'Did you mean "ProxyAddress"?',
    ],
    ["[shop, db]", "[shop, My_Db]", ":6: profiles.staging.namespaces[1] must be a namespace", undefined],
    ["[shop, db]", "shop", ":6: profiles.staging.namespaces must be a list.", undefined],
    [/agent: .*/, "agent: [tools]", ":7: profiles.staging.agent must be a mapping", undefined],
    [/profiles:.*/s, "profiles:\n- name: staging", ":2: profiles must be a mapping", undefined],
    [":1080", ":108000", ":10: profiles.vpn.proxyAddress must be host:port", undefined],
    ["ws://", "", ":11: profiles.vpn.url must be a URL", undefined],
    [
      "    tokenFile",
      "    token: x\n    tokenFile",
      ':13: profile "vpn" has both "token" and "tokenFile".',
      "Keep one.",
    ],
    ["defaultProfile", "version: 2\nfuture", ":1: the file has version 2", "Upgrade devtunnel."],
  ])("%s written as %j is reported with its line", async (right, wrong, message, hint) => {
    await expect(resolveProfile({}, home(CONFIG.replace(right, wrong)))).rejects.toMatchObject({
      code: "usage",
      message: expect.stringContaining(`config.yaml${message}`),
      hint,
    });
  });

  test.each([
    [{ profile: "vnp" }, 'has no profile "vnp"', 'Did you mean "vpn"?'],
    [{ config: "absent.yaml" }, "absent.yaml does not exist", "Check the path after --config."],
    [{ namespace: "a/b" }, '"a/b" is not a namespace', expect.any(String)],
  ])("the flags %j are refused", async (flags, message, hint) => {
    const refusal = { code: "usage", message: expect.stringContaining(message), hint };
    await expect(resolveProfile(flags, home(CONFIG))).rejects.toMatchObject(refusal);
  });
});
