import { applySandbox } from "../../../src/cli/sandbox/apply/apply.ts";
import { SECRETS } from "../../../src/cli/sandbox/apply/resource-steps.ts";
import { readPluginFile, storePlugin } from "../../../src/cli/sandbox/plugins.ts";
import { sandboxesThroughDaemon } from "../../../src/cli/sandbox/sandbox-client.ts";
import { readSandboxFile } from "../../../src/cli/sandbox/sandbox-file.ts";
import type { ObjectStore } from "../../../src/demo/kubernetes/object-store.ts";
import { DEPLOYMENTS, ENDPOINT_SLICES, PODS, SERVICES } from "../../../src/shared/kube/objects.ts";
import { addLocalRoutes, owningAgentId } from "../../../src/shared/protocol/sandbox/local-routes.ts";
import { localRouteId } from "../../../src/shared/protocol/sandbox/names.ts";
import { agentRules } from "../../../src/shared/resources/install/permissions.ts";
import { ROLE_BINDINGS, ROLES } from "../../../src/shared/resources/kinds.ts";
import { JOBS } from "../../../src/shared/resources/sandbox.ts";
import { runningDaemon, sampleCluster } from "../../daemon/setup.ts";
import { runControllers } from "./controllers.ts";
import { fileWith } from "./files.ts";

const KINDS = [SERVICES, ENDPOINT_SLICES, DEPLOYMENTS, PODS, JOBS, SECRETS, ROLES, ROLE_BINDINGS];

/** The sample cluster with Deployments, an agent that has only its own Role and what sandboxes grant it, and a laptop. */
export async function sandboxShop(timing = {}, namespaces = ["shop"]) {
  let store: ObjectStore | undefined;
  const permissions = ({ verb, resource, namespace, name }) =>
    [...agentRules({ slices: true }), ...(store?.list(ROLES, { namespace }) ?? []).flatMap(({ rules }) => rules)].some(
      (rule) =>
        rule.verbs.includes(verb) && rule.resources.includes(resource) && (rule.resourceNames?.includes(name) ?? true),
    );
  const sample = await sampleCluster({ permissions, namespaces, timing: { probeMs: 30_000, ...timing } });
  const { cluster } = sample;
  store = cluster.store;
  for (const name of ["frontend", "products", "reviews"]) {
    const labels = { app: name };
    const containers = [{ name: "app", image: name, ports: [{ name: "http", containerPort: 8080 }] }];
    const spec = { selector: { matchLabels: labels }, template: { metadata: { labels }, spec: { containers } } };
    await cluster.create(DEPLOYMENTS, "shop", { metadata: { name }, spec });
  }
  const steps = runControllers(sample);

  async function laptop(stateDir?) {
    const running = await runningDaemon(sample, stateDir);
    const agent = sandboxesThroughDaemon({ daemon: running.client });
    const warnings = [];
    async function apply(name, spec, { options: applyOptions = {}, deps = {} } = {}) {
      const declared = await readSandboxFile(fileWith({ name, spec }), []);
      const mappings = declared.spec.local.flatMap((local) => local.mappings);
      const routes = (key) =>
        new Map(mappings.map((each) => [localRouteId(key, each), { host: "localhost", port: Number(each.toLocal) }]));
      return applySandbox(
        { declared, namespace: "shop", waitsForForks: true, timeoutMs: 30_000, force: false, ...applyOptions },
        {
          agent,
          kube: { cluster, exec: async (_, __, command) => btoa(`from ${command.at(-1)}\n`) },
          serveLocally: (routingKey) =>
            addLocalRoutes(
              running.stateDir,
              { name, routingKey, keeper: owningAgentId(running.summary) },
              routes(routingKey),
            ),
          signal: new AbortController().signal,
          progress() {},
          warn: (text) => warnings.push(text),
          ...deps,
        },
      );
    }
    const remove = (name, force = false) => agent("delete", { name, force, wait: true });
    return { ...running, agent, apply, remove, warnings };
  }

  return {
    ...sample,
    firstAgent: sample.agent,
    ...(await laptop()),
    laptop,
    steps,
    /** Returns who responds at each hop. */
    async chain(key?, url = "http://frontend/") {
      const { text } = await sample.fetch(url, key ? { "x-devtunnel-key": key } : {});
      return text
        .trim()
        .split("\n")
        .map((line) => line.trim().split(" ")[0]);
    },
    /** Every object, and each Service's spec. */
    objects: () =>
      KINDS.flatMap((kind) =>
        store.list(kind).map(({ metadata, spec }) => [kind.kind, metadata.name, kind === SERVICES ? spec : undefined]),
      ),
    async plugin(name, spec) {
      const declared = await readPluginFile(fileWith({ name, spec: { runner: { image: "tools" }, ...spec } }), []);
      await storePlugin(cluster, "shop", name, declared.spec);
    },
  };
}
