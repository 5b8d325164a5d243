import { randomBytes } from "node:crypto";
import { afterAll, beforeAll } from "vitest";
import { KubeClient } from "../../src/shared/kube/client/client.ts";
import { loadKubeTarget } from "../../src/shared/kube/config/kubeconfig.ts";
import { KubeObject, PODS, resource } from "../../src/shared/kube/objects.ts";
import { clusterContract } from "../demo/kubernetes/cluster-contract.ts";
import { until } from "../support/until.ts";
import { clusterSettings } from "./support/settings.ts";
import { EVENTUALLY } from "./support/waiting.ts";

const NAMESPACES = resource("v1", "Namespace", "namespaces", KubeObject, false);
const SERVICE_ACCOUNTS = resource("v1", "ServiceAccount", "serviceaccounts", KubeObject);

const namespace = `dt-contract-${randomBytes(3).toString("hex")}`;
let cluster: KubeClient;
let stranger: KubeClient;

beforeAll(async () => {
  const target = await loadKubeTarget(clusterSettings(), process.env);
  cluster = new KubeClient(target);
  stranger = new KubeClient({ ...target, impersonate: { user: `${namespace}-stranger`, groups: [], extra: {} } });
  await cluster.create(NAMESPACES, "", { metadata: { name: namespace } });
  await until(() => cluster.get(SERVICE_ACCOUNTS, namespace, "default"), EVENTUALLY);
});

afterAll(async () => {
  await cluster?.delete(NAMESPACES, "", namespace);
  cluster?.close();
  stranger?.close();
});

const container = {
  name: "app",
  image: "node:22-alpine",
  // It ignores SIGTERM, so it is terminating for its whole grace period.
  command: ["node", "-e", "process.on('SIGTERM', () => {}); net.createServer().listen(8080)"],
  ports: [{ name: "web", containerPort: 8080 }],
};

clusterContract(() => ({
  cluster,
  stranger,
  namespace,
  runPod: (name, labels) =>
    cluster.create(PODS, namespace, {
      metadata: { name, labels },
      spec: { terminationGracePeriodSeconds: 10, containers: [container] },
    }),
  terminatePod: (name) => cluster.delete(PODS, namespace, name),
}));
