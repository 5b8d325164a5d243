// Each test follows the instructions in the printed file, with the real tool, as a user who has only the `admin` role of
// a namespace that enforces `restricted`.
import { afterAll, beforeAll, expect, test } from "vitest";
import { stringify } from "yaml";
import { until } from "../support/until.ts";
import { successOf } from "./support/command.ts";
import type { Developer } from "./support/developer.ts";
import { keyed, podOf } from "./support/expectations.ts";
import { Namespace } from "./support/namespace.ts";
import { POD_PORTS } from "./support/peer/ports.ts";
import type { Peer } from "./support/peer.ts";
import { onLab } from "./support/settings.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment, PORT } from "./support/workloads.ts";

const namespace = new Namespace("sidecar");
let ana: Developer;
let caller: Peer;
let key: string;
let local: { http: string };

beforeAll(async () => {
  await namespace.create();
  ana = await namespace.developer("ana", { token: await namespace.tokenWithRole("admin") });
  [key, local, caller] = await Promise.all([ana.connect(), ana.serve(), namespace.caller()]);
});
afterAll(() => namespace.close());

const shell = (line: string) => successOf(ana.launch("sh", "-ec", line));
const manifest = (name: string, ...flags: string[]) =>
  ana.run("sidecar", "manifest", `deployment/${name}`, "-n", namespace.name, ...flags);

/** A workload whose pods serve on for a moment when they end, as they must for a rollout to fail no request. */
function application(name: string, port: object) {
  const [workload, service] = deployment(name, { ports: [port] });
  workload.spec.template.spec.containers[0].lifecycle = { preStop: { exec: { command: ["sleep", "3"] } } };
  return [workload, service];
}

/** Calls the Service all the while that `change` is made and rolls out, and expects every request to succeed. */
async function withoutOutage(name: string, change: () => Promise<unknown>) {
  await namespace.ready();
  await until(() => caller.canConnect(name, 80), { what: `the Service ${name}`, ...EVENTUALLY });
  let isOver = false;
  const outcomes = new Set<string>();
  const calling = (async () => {
    while (!isOver) outcomes.add(await caller.request(`http://${name}/`).then(({ status }) => String(status), String));
  })();
  try {
    await change();
    await namespace.kubectl("rollout", "status", `deployment/${name}`);
    await namespace.ready();
  } finally {
    isOver = true;
    await calling;
  }
  expect([...outcomes]).toEqual(["200"]);
}

async function expectInterceptThroughSidecar(name: string) {
  const versions = async () =>
    (await namespace.get(`service/${name}`, `deployment/${name}`)).items.map(
      ({ metadata }) => metadata.resourceVersion,
    );
  const before = await versions();
  const { stdout } = await ana.run("intercept", name, "--to", local.http);
  expect(stdout).toMatch(/Via +pod \(1 of 1 pod\)/);
  expect(stdout).not.toContain("ephemeral");
  await expect
    .poll(async () => (await caller.request(`http://${name}/`, { headers: keyed(key) })).by, EVENTUALLY)
    .toBe("ana");
  expect((await caller.request(`http://${name}/`)).by).toEqual(podOf(name));
  await ana.run("leave", name);
  expect(await versions()).toEqual(before);

  const [{ spec }] = (await namespace.get("pods", "--selector", `app=${name}`)).items;
  expect(spec.ephemeralContainers).toBeUndefined();
  expect(spec.containers.map(({ name }) => name)).toEqual(["peer", "devtunnel-router"]);
  const [{ ports, readinessProbe }] = spec.containers;
  expect(ports).toMatchObject([{ containerPort: POD_PORTS.http }]);
  expect([ports[0].name, POD_PORTS.http]).toContain(readinessProbe.tcpSocket.port);
}

test("kubectl: a Service that leads to a port without a name changes only in a second step", async () => {
  const [workload, service] = application("plain", { ...PORT.http, targetPort: POD_PORTS.http });
  const [container] = workload.spec.template.spec.containers;
  container.ports = undefined;
  container.readinessProbe.tcpSocket.port = POD_PORTS.http;
  await namespace.apply(workload, service);
  async function applyAsPrinted() {
    const { stdout } = await manifest("plain");
    await ana.write("plain-sidecar.yaml", stdout);
    await withoutOutage("plain", () => shell((stdout.match(/(?<=^# +)kubectl .*/gm) ?? []).join("\n")));
    return stdout;
  }

  expect(await applyAsPrinted()).toContain("step 1 of 2");
  const { generation } = (await namespace.get("deployment/plain")).metadata;
  expect(await applyAsPrinted()).not.toContain("step 1 of 2");
  expect((await namespace.get("deployment/plain")).metadata.generation).toBe(generation);
  await expectInterceptThroughSidecar("plain");
});

test("Kustomize: a Service that gives a named port by its number changes together with the pods", async () => {
  // The Service's port states its protocol and the pod's does not, which Kustomize treats differently.
  const [workload, service] = application("layered", { ...PORT.http, protocol: "TCP", targetPort: POD_PORTS.http });
  const base = { resources: ["workload.json", "service.json"] };
  await ana.write("app/workload.json", JSON.stringify(workload));
  await ana.write("app/service.json", JSON.stringify(service));
  await ana.write("app/kustomization.yaml", stringify(base));
  await shell("kubectl apply -k app");

  const { stdout } = await manifest("layered", "--format", "kustomize");
  await ana.write("app/layered-sidecar/kustomization.yaml", stdout);
  await ana.write("app/kustomization.yaml", `${stringify(base)}${/components: .*/.exec(stdout)?.[0]}\n`);
  await withoutOutage("layered", () => shell("kubectl apply -k app"));
  await expectInterceptThroughSidecar("layered");

  // Printing it again, as for a newer router, must lose nothing of what the first patch changed.
  await ana.write(
    "app/layered-sidecar/kustomization.yaml",
    (await manifest("layered", "--format", "kustomize")).stdout,
  );
  await shell("kubectl diff -k app");
});

test.runIf(onLab)(
  "Helm: a Service that names its port stays as it is, and other commands see past the sidecar",
  async () => {
    const [workload, service] = application("charted", PORT.http);
    const { containers, volumes } = workload.spec.template.spec;
    containers[0].env = [{ name: "FLAVOUR", value: "plum" }];
    await ana.write("chart/Chart.yaml", stringify({ apiVersion: "v2", name: "charted", version: "1.0.0" }));
    await ana.write("chart/templates/workload.yaml", stringify(workload));
    await ana.write("chart/templates/service.yaml", stringify(service));
    await shell("helm install charted chart");

    const { stdout } = await manifest("charted", "--format", "helm");
    const edit = (instruction: string) => new RegExp(`${instruction}: (.*)`).exec(stdout)?.[1];
    expect(stdout).not.toContain("In the Service");
    containers[0].ports[0].name = edit(`containerPort ${POD_PORTS.http}, with the name`);
    containers[0].readinessProbe.tcpSocket.port = edit("set readinessProbe.tcpSocket.port to");
    containers.push("CONTAINER");
    volumes.push("VOLUME");
    const edited = stringify(workload)
      .replace("- CONTAINER", edit("containers, add"))
      .replace("- VOLUME", edit("volumes, add"));
    await ana.write("chart/templates/workload.yaml", edited);
    await ana.write("chart/templates/charted-sidecar.yaml", stdout);
    await withoutOutage("charted", () => shell("helm upgrade charted chart"));
    await expectInterceptThroughSidecar("charted");
    expect((await ana.run("env", "charted")).stdout).toContain("plum");
  },
);
