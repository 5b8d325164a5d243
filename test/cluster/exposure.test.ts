import { afterAll, beforeAll, expect, test } from "vitest";
import { certificateFor } from "../support/certificates.ts";
import { until } from "../support/until.ts";
import type { Developer } from "./support/developer.ts";
import { expectRefusal } from "./support/expectations.ts";
import { Namespace } from "./support/namespace.ts";
import { onLab } from "./support/settings.ts";
import { tokenHolder } from "./support/token-holder.ts";
import { EVENTUALLY } from "./support/waiting.ts";

const namespace = new Namespace("exposure");
let owner: Developer;
let ca: string;

const ours = async () =>
  (await namespace.get("services,ingresses,secrets,configmaps", "--selector", "devtunnel/role")).items.map(
    ({ kind }) => kind,
  );

beforeAll(async () => {
  await namespace.create();
  owner = await namespace.developer("owner", { token: await namespace.tokenWithRole("admin") });
  const { cert, key } = await certificateFor("agent", [
    { type: 7, ip: (await namespace.get("pod/client")).status.hostIP },
  ]);
  const secret = { type: "kubernetes.io/tls", stringData: { "tls.crt": cert, "tls.key": key } };
  await namespace.apply({ apiVersion: "v1", kind: "Secret", metadata: { name: "own-tls" }, ...secret });
  ca = cert;
});
afterAll(() => namespace.close());

test("what cannot work is refused before anything is installed", async () => {
  const install = (...flags: string[]) => owner.attempt("agent", "install", ...flags);
  const admin = await namespace.developer("admin");
  const [secret, token, route] = await Promise.all([
    install("--expose", "nodePort", "--tls-secret", "absent"),
    install("--relay", "wss://relay.example"),
    admin.attempt("agent", "install", "--expose", "secureRoute"),
  ]);
  expectRefusal(secret, 1, 'no Secret "absent"');
  expectRefusal(token, 2, "no token for the relay");
  expectRefusal(route, 1, "no OpenShift Routes");
  expect(await ours()).toEqual([]);
});

test("the API server takes the Ingress of an agent and of a relay", async () => {
  const flags = ["--expose", "ingress", "--domain", "dev.example", "--tls-secret", "own-tls", "--path-prefix", "dt"];
  const more = ["--ingress-class", "nginx", "--annotation", "example.com/size=0", "-n", namespace.name];
  for (const program of ["agent", "relay"]) {
    const { stdout } = await owner.run(program, "manifest", ...flags, ...more);
    const file = await owner.write(`${program}.yaml`, stdout);
    const applied = await namespace.kubectl("apply", "--dry-run=server", "--validate=strict", "--filename", file);
    expect(applied).toContain(`ingress.networking.k8s.io/devtunnel-${program} created`);
  }
});

test("a namespace's admin exposes the agent with TLS below a path, and the printed profile works", async ({ skip }) => {
  const flags = ["--expose", "nodePort", "--tls-secret", "own-tls", "--path-prefix", "/dt"];
  const [{ profile }] = (await owner.json("agent", "install", ...flags)).profiles;
  expect(profile.url).toMatch(/^wss:\/\/[\d.]+:3\d{4}\/dt$/);
  expect(await owner.json("agent", "install")).toMatchObject({ changed: false, profiles: [{ profile }] });
  expect(await owner.json("agent", "status")).toMatchObject({ url: profile.url });

  const token = (await owner.run("token", "create", "ana", "--in", "agent")).stdout;
  skip(!onLab, "the node's own address may be out of reach");
  const { tokenEnv: _, ...pasted } = profile;
  const [ana, doubter] = await Promise.all([
    tokenHolder(namespace, "ana", pasted, token, ca),
    tokenHolder(namespace, "doubter", pasted, token),
  ]);
  await until(() => ana.connect(), EVENTUALLY);
  expectRefusal(await doubter.attempt("connect", "--unprivileged"), 1, "not trusted here", "caFile");
});

test("uninstalling removes the Service and the tokens, and leaves the user's own Secret", async () => {
  await owner.run("agent", "uninstall");
  expect(await ours()).toEqual([]);
  await namespace.get("secret/own-tls");
});
