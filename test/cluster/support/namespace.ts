import { randomBytes } from "node:crypto";
import { inject } from "vitest";
import { until } from "../../support/until.ts";
import { outcomeOf } from "./command.ts";
import { Developer } from "./developer.ts";
import { kubectl, launchKubectl } from "./kubectl.ts";
import { type Peer, startPeer } from "./peer.ts";
import { EVENTUALLY } from "./waiting.ts";
import { clientPod, PEER_IN_POD } from "./workloads.ts";

const KINDS =
  "services,endpointslices,deployments,statefulsets,pods,configmaps,secrets,serviceaccounts,roles,rolebindings";

type PodSecurity = "restricted" | "baseline" | "privileged";

/** A namespace, and the developers and callers that use it. `close` ends them all. */
export class Namespace {
  readonly name: string;
  readonly #podSecurity: PodSecurity;
  readonly #members: { close(): Promise<unknown> }[] = [];

  /** Only `privileged` admits attached routers. Under the other profiles, an intercept falls back to the selector. */
  constructor(purpose: string, podSecurity: PodSecurity = "restricted") {
    this.#podSecurity = podSecurity;
    this.name = `dt-${purpose}-${randomBytes(3).toString("hex")}`;
  }

  /** Creates it, with `objects` and a client pod, and returns once the pods run and the Services reach them. */
  async create(...objects: (object | object[])[]) {
    const labels = { "pod-security.kubernetes.io/enforce": this.#podSecurity, "devtunnel-test": "true" };
    await this.apply({ apiVersion: "v1", kind: "Namespace", metadata: { name: this.name, labels } });
    await this.kubectl("create", "configmap", "peer", "--from-file", inject("built").peer);
    await until(() => this.get("serviceaccount/default"), { what: "the default ServiceAccount", ...EVENTUALLY });
    await this.apply(clientPod(), ...objects);
    await this.ready();
    await this.#waitForServices();
  }

  /** A pod is ready a moment before kube-proxy sends its Service's traffic to it. A request in between is refused. */
  async #waitForServices() {
    const { items } = await this.get("services,pods");
    const pods = items.filter(({ kind }) => kind === "Pod");
    const selectsAPod = (selector: object) =>
      pods.some(({ metadata }) => Object.entries(selector).every(([key, value]) => metadata.labels?.[key] === value));
    const addresses = items
      .filter(({ kind, spec }) => kind === "Service" && spec.clusterIP !== "None")
      .filter(({ spec }) => spec.selector && selectsAPod(spec.selector))
      .map(({ spec }) => ({ host: spec.clusterIP, port: spec.ports[0].port }));
    if (addresses.length === 0) return;
    const caller = await this.caller();
    for (const { host, port } of addresses) {
      await until(() => caller.canConnect(host, port), { what: `${host}:${port} in ${this.name}`, ...EVENTUALLY });
    }
    await caller.close();
  }

  async close() {
    const closed = await Promise.allSettled(this.#members.splice(0).map((member) => member.close()));
    await kubectl(["delete", "namespace", this.name, "--ignore-not-found", "--wait=false"]);
    for (const result of closed) if (result.status === "rejected") throw result.reason;
  }

  kubectl(...argv: string[]) {
    return kubectl(["--namespace", this.name, ...argv]);
  }

  async apply(...objects: (object | object[])[]) {
    const list = { apiVersion: "v1", kind: "List", items: objects.flat() };
    await kubectl(["--namespace", this.name, "apply", "--filename", "-"], JSON.stringify(list));
  }

  async get(...what: string[]) {
    return JSON.parse(await this.kubectl("get", ...what, "--output", "json"));
  }

  /** Waits until each workload has just the pods that it asks for, and all of them are ready. */
  async ready() {
    const isReady = ({ kind, metadata, spec, status }) =>
      kind === "Pod"
        ? !metadata.deletionTimestamp && status.containerStatuses?.every(({ ready }) => ready)
        : status.observedGeneration === metadata.generation && (status.readyReplicas ?? 0) === spec.replicas;
    const allReady = async () => (await this.get("deployments,statefulsets,pods")).items.every(isReady);
    await until(allReady, { what: `the pods in ${this.name}`, timeout: 120_000, interval: 400 });
  }

  /**
   * Everything that a user declared, by `Kind/name`, to compare before and after. A pod's entry has its UID and
   * restarts.
   * Slices are left out if Kubernetes keeps them, since their names are random.
   */
  async snapshot(): Promise<Record<string, unknown>> {
    const { items } = await this.get(KINDS);
    const keptByKubernetes = ({ metadata }) =>
      metadata.labels?.["endpointslice.kubernetes.io/managed-by"] === "endpointslice-controller.k8s.io";
    const describe = ({ kind, metadata: { name, uid, labels, annotations, finalizers }, spec, status }) => {
      const restarts = status?.containerStatuses?.map(({ restartCount }) => restartCount);
      return [`${kind}/${name}`, { uid, labels, annotations, finalizers, spec, restarts }];
    };
    return Object.fromEntries(items.filter((item) => !keptByKubernetes(item)).map(describe));
  }

  /**
   * Deletes the agent's RoleBinding and then the agent, with no grace period, so that it cannot restore any Service.
   * The ReplicaSet is deleted here too. Left to the garbage collector, it could replace the pod first.
   */
  async destroyAgent() {
    const agent = ["--selector", "devtunnel/role=agent"];
    await this.kubectl("delete", "rolebindings,deployments,replicasets", ...agent);
    await this.kubectl("delete", "pods", ...agent, "--force", "--grace-period=0");
  }

  /** Waits until the agent may, or may not, do something. The API server applies a change to RBAC a moment later. */
  async waitForAgentPermission(isAllowed: boolean, verb: string, ...resource: string[]) {
    const as = `system:serviceaccount:${this.name}:devtunnel-agent`;
    const canI = () =>
      outcomeOf(launchKubectl("--namespace", this.name, "auth", "can-i", "--as", as, verb, ...resource));
    const expected = isAllowed ? "yes" : "no";
    await until(async () => (await canI()).stdout.startsWith(expected), { what: `"${expected}"`, ...EVENTUALLY });
  }

  /** A new process in the client pod. */
  async caller(): Promise<Peer> {
    const exec = ["--namespace", this.name, "exec", "--stdin", "client", "--", "node", PEER_IN_POD];
    return this.#closeLater(await startPeer(launchKubectl(...exec)));
  }

  /** Someone whose current context is this namespace: the cluster's admin, or the holder of `token`. */
  async developer(name: string, { token = "" } = {}): Promise<Developer> {
    return this.#closeLater(await Developer.create(name, await this.kubeconfig(token)));
  }

  /** Makes a ServiceAccount that has only the given ClusterRole, only here, and returns its token. */
  async tokenWithRole(role: string): Promise<string> {
    const account = `only-${role}`;
    await this.kubectl("create", "serviceaccount", account);
    const subject = `${this.name}:${account}`;
    await this.kubectl("create", "rolebinding", account, "--clusterrole", role, "--serviceaccount", subject);
    return (await this.kubectl("create", "token", account)).trim();
  }

  async kubeconfig(token = "") {
    const config = JSON.parse(await kubectl(["config", "view", "--minify", "--flatten", "--output", "json"]));
    config.contexts[0].context.namespace = this.name;
    if (token) config.users[0].user = { token };
    return config;
  }

  #closeLater<T extends { close(): Promise<unknown> }>(member: T): T {
    this.#members.push(member);
    return member;
  }
}
