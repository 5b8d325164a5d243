import fc from "fast-check";
import * as v from "valibot";
import { expect, test } from "vitest";
import { quantityOf } from "../../../../src/cli/run/environment/downward-api.ts";
import { readEnvironment } from "../../../../src/cli/run/environment/environment.ts";
import { asData } from "../../../../src/cli/run/environment/formats.ts";
import { PodModel } from "../../../../src/cli/run/environment/pod-spec.ts";
import {
  chooseContainer,
  declaredService,
  sourceBehindService,
} from "../../../../src/cli/run/environment/source-workload.ts";
import { escapeReferences, expandReferences } from "../../../../src/cli/run/environment/variables.ts";
import { MemoryCluster } from "../../../../src/demo/kubernetes/memory-cluster.ts";
import { DEPLOYMENTS, PODS, SERVICES } from "../../../../src/shared/kube/objects.ts";
import { CONFIG_MAPS } from "../../../../src/shared/resources/kinds.ts";
import { needs } from "../../../support/platform.ts";

// The comparison with a real kubelet is in test/cluster/run.test.ts. These are the cases that a running pod cannot show.

async function read(container, { volumes = [], ...wanted } = {}) {
  const cluster = new MemoryCluster();
  await cluster.create(CONFIG_MAPS, "shop", { metadata: { name: "settings" }, data: { COLOUR: "red" } });
  const spec = { containers: [{ name: "app", ...container }], volumes };
  const pod = v.parse(PodModel, { metadata: { name: "web", namespace: "shop" }, spec });
  const usual = { include: [], exclude: [], serviceLinks: "none", secrets: true, files: true };
  const found = await readEnvironment(cluster, pod, pod.spec.containers[0], { ...usual, ...wanted });
  return { ...found, variables: asData(found.variables), omitted: [...found.omitted.values()].flat() };
}
const literals = (values) => ({ env: Object.entries(values).map(([name, value]) => ({ name, value })) });

test("escaped text comes through expansion unchanged", () => {
  const texts = fc.string({ unit: fc.constantFrom("$", "(", ")", "A", "é") });
  const unchanged = (text) => expandReferences(escapeReferences(text), () => Buffer.from("x")).toString() === text;
  fc.assert(fc.property(texts, unchanged), { seed: 1 });
});

test.each([
  ["250m", 3, 250n],
  ["250m", 0, 1n],
  ["1.5Gi", 0, 1_610_612_736n],
  ["1e3", 0, 1000n],
  ["1E", 0, 10n ** 18n],
  ["100u", 3, 1n],
])("the quantity %s at scale %d is %d", (text, scale, value) => expect(quantityOf(text, scale)).toBe(value));

test("the machine's variables are named and left out, and their look-alikes stay", async () => {
  needs("case in variables");
  const own = { ENV: "staging", LD_SDK_KEY: "k", GIT_COMMIT: "c", user: "u" };
  const container = literals({ ...own, LD_PRELOAD: "/x.so", PATH: "/bin" });
  expect(await read(container)).toMatchObject({ variables: own, machineVariables: ["LD_PRELOAD", "PATH"] });
  const { variables } = await read(container, { include: ["PATH"], exclude: ["LD_*", "*_COMMIT"] });
  expect(variables).toEqual({ ENV: "staging", PATH: "/bin", user: "u" });
  expect((await read(literals({ ENV: "/etc/profile" }))).machineVariables).toEqual(["ENV"]);
});

test("without a pod, its address is left out with all that is built from it, and a limit is the request", async () => {
  const env = [
    { name: "IP", valueFrom: { fieldRef: { fieldPath: "status.podIP" } } },
    { name: "URL", value: "http://$(IP)/" },
    { name: "CPUS", valueFrom: { resourceFieldRef: { resource: "requests.cpu", divisor: "0" } } },
  ];
  const { variables, omitted } = await read({ env, resources: { limits: { cpu: "1500m" } } });
  expect([variables, omitted]).toEqual([{ CPUS: "2" }, ["IP", "URL"]]);
});

test("a required object or key that is missing is named", async () => {
  await expect(read({ envFrom: [{ secretRef: { name: "db" } }] })).rejects.toThrow('the Secret "db"');
  const env = [{ name: "A", valueFrom: { configMapKeyRef: { name: "settings", key: "COLOR" } } }];
  await expect(read({ env })).rejects.toMatchObject({ hint: 'Did you mean "COLOUR"?' });
});

test("no path leads out of the files' root, and other volumes are named", async () => {
  const settings = (path) => ({ name: "a", configMap: { name: "settings", items: [{ key: "COLOUR", path }] } });
  const volumeMounts = [
    { name: "a", mountPath: "../../etc" },
    { name: "b", mountPath: "/data" },
  ];
  const claim = { name: "b", persistentVolumeClaim: { claimName: "data" } };
  const { files, omitted } = await read({ volumeMounts }, { volumes: [settings("/x"), claim] });
  expect([[...files.keys()], omitted]).toEqual([["/etc", "/etc/x", "/data"], ["/data"]]);
  await expect(read({ volumeMounts }, { volumes: [settings("../x")] })).rejects.toThrow("leads out of its volume");
});

async function shop(...names) {
  const cluster = new MemoryCluster();
  const containers = [{ name: "proxy" }, { name: "app", ports: [{ containerPort: 8080 }] }];
  const spec = { selector: { app: "web" }, ports: [{ port: 80, targetPort: 8080 }] };
  await cluster.create(SERVICES, "shop", { metadata: { name: "web" }, spec });
  const labels = { app: "web" };
  for (const name of names) {
    const template = { metadata: { labels }, spec: { containers } };
    await cluster.create(DEPLOYMENTS, "shop", {
      metadata: { name },
      spec: { selector: { matchLabels: labels }, template },
    });
  }
  const service = await declaredService(cluster, "shop", "web");
  const addPod = () => cluster.create(PODS, "shop", { metadata: { name: "bare", labels }, spec: { containers } });
  return { service, addPod, source: () => sourceBehindService(cluster, "shop", "web", service) };
}

test("of several workloads the one named like the Service is taken, and of its containers the one that it leads to", async () => {
  const { service, source } = await shop("canary", "web");
  const { name, pod } = await source();
  expect([name, chooseContainer(pod, undefined, service.ports).name]).toEqual(["deployment/web", "app"]);
  expect(() => chooseContainer(pod, "apq")).toThrow('no container "apq"');
  await expect((await shop("blue", "green")).source()).rejects.toThrow("deployment/blue and deployment/green");
});

test("a Service without a known workload falls back to one of its pods", async () => {
  const { addPod, source } = await shop();
  await expect(source()).rejects.toThrow("selects no workload");
  await addPod();
  expect((await source()).name).toBe("pod/bare");
});
