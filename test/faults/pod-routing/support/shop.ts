import { chmod, mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { currentAttachedRouter } from "../../../../src/shared/resources/router/containers.ts";
import { keyed } from "../../../cluster/support/expectations.ts";
import { installOnLaptops, Laptop, lab } from "../../../cluster/support/laptop.ts";
import { Namespace } from "../../../cluster/support/namespace.ts";
import { POD_PORTS } from "../../../cluster/support/peer/ports.ts";
import { startPeer } from "../../../cluster/support/peer.ts";
import { clientPod, PORT } from "../../../cluster/support/workloads.ts";
import { until } from "../../../support/until.ts";
import { callerIn } from "../../support/caller.ts";
import { type Colour, hostOf, SECOND_NODE, TOLERATIONS, TRAEFIK, writeChart } from "./chart.ts";
import { ContainerProcess } from "./container.ts";
import type { Entrance } from "./program/client.ts";
import { asProgram, bundleProgram, type Program } from "./program.ts";

export const KEY = "ana";
export const EVENTUALLY = { timeout: 60_000, interval: 250 };

/**
 * The one set-up of the pod routing tests: the chart behind Traefik, callers on the first node, the agent on the
 * second, and a developer on a laptop.
 */
export class Shop {
  readonly namespace = new Namespace("routers");
  readonly laptop = new Laptop("laptop1");
  /** The developer's server. */
  local: Program;
  /** The Deployment that `products` selects. */
  colour: Colour = "blue";
  readonly #clusterIPs: Record<string, string> = {};
  #ports: string[];
  #folder: string;
  #caller: Program;

  async open() {
    const { namespace, laptop } = this;
    this.#folder = await mkdtemp(join(tmpdir(), "devtunnel-shop-"));
    await chmod(this.#folder, 0o755);
    const [program] = await Promise.all([
      bundleProgram(this.#folder),
      writeChart(this.path("chart"), namespace.name),
      installOnLaptops(),
      lab("add-node").then(() => lab("add-traefik")),
    ]);

    // `Namespace.create` would give the pods the cluster tests' program.
    const metadata = { name: namespace.name, labels: { "devtunnel-test": "true" } };
    await namespace.apply({ apiVersion: "v1", kind: "Namespace", metadata });
    await namespace.kubectl("create", "configmap", "peer", "--from-file", program);
    await until(() => namespace.get("serviceaccount/default"), { what: "the default ServiceAccount", ...EVENTUALLY });
    await Promise.all([
      namespace.apply(clientPod()),
      this.helm("install", "shop", this.path("chart")),
      laptop.run("agent", "install", "--namespace", namespace.name),
    ]);
    const onSecondNode = { nodeSelector: { "kubernetes.io/hostname": SECOND_NODE }, tolerations: TOLERATIONS };
    const patch = JSON.stringify({ spec: { template: { spec: onSecondNode } } });
    await namespace.kubectl("patch", "deployment/devtunnel-agent", "--patch", patch);
    await namespace.ready();

    for (const { metadata, spec } of (await namespace.get("services")).items) {
      this.#clusterIPs[metadata.name] = spec.clusterIP;
    }
    this.local = asProgram(await startPeer(laptop.launch("node", program)));
    this.#ports = Object.entries(await this.local.serve("laptop")).map(([name, port]) => `--port=${name}=:${port}`);
    this.#caller = asProgram(await callerIn(namespace));
    await Promise.all([this.waitUntilServedBy("blue"), this.waitUntilServedBy("control", "control")]);
  }

  async close() {
    try {
      await Promise.all([this.local?.close(), this.#caller?.close(), this.laptop.close()]);
    } finally {
      await this.namespace.close();
      await Promise.all([lab("remove-traefik"), rm(this.#folder, { recursive: true, force: true })]);
    }
  }

  /** A process in the client pod that lasts as long as the set-up. */
  get caller() {
    return this.#caller;
  }

  /** A process in the client pod that ends with the test, and takes its connections with it. */
  async newCaller() {
    const peer = await callerIn(this.namespace);
    onTestFinished(() => peer.close());
    return peer;
  }

  /** A path that the nodes and the laptop can read too. */
  path(name: string) {
    return join(this.#folder, name);
  }

  async helm(...argv: string[]) {
    return (await lab("helm", "--namespace", this.namespace.name, ...argv)).stdout;
  }

  /** Every way to call a Service. The first is plain HTTP to its cluster IP. */
  entrances(service = "products"): Entrance[] {
    const direct = { address: this.#clusterIPs[service], host: service };
    const viaTraefik = (kind: Parameters<typeof hostOf>[0]) => ({
      ...TRAEFIK,
      host: hostOf(kind, service, this.namespace.name),
    });
    return [
      { name: "HTTP", protocol: "http", ...direct, port: PORT.http.port },
      { name: "gRPC", protocol: "grpc", ...direct, port: PORT.grpc.port },
      { name: "HTTP by Ingress", protocol: "http", ...viaTraefik("ingress") },
      { name: "HTTP by Gateway", protocol: "http", ...viaTraefik("httproute") },
      { name: "gRPC by Gateway", protocol: "grpc", ...viaTraefik("grpcroute") },
    ];
  }

  /** The pods that `products` selects. Each has entrances at its own address, for HTTP and for gRPC. */
  async pods() {
    const { items } = await this.namespace.get("pods", "--selector", `app=products,colour=${this.colour}`);
    return items
      .filter(({ metadata }) => !metadata.deletionTimestamp)
      .map((pod) => {
        const [name, address] = [pod.metadata.name, pod.status.podIP];
        const at = (protocol: Entrance["protocol"]): Entrance => {
          return { name: `${protocol} at ${name}`, protocol, address, port: POD_PORTS[protocol], host: "products" };
        };
        return { name, address, http: at("http"), grpc: at("grpc") };
      });
  }

  /** The pod's newest router, once that runs. */
  routerOf(pod: string): Promise<ContainerProcess> {
    const find = async () => {
      const object = await this.namespace.get(`pod/${pod}`);
      return ContainerProcess.of(object, currentAttachedRouter(object).name);
    };
    return until(find, { what: `the router of ${pod}`, ...EVENTUALLY });
  }

  /** Waits until there is just one agent pod, and it is ready. */
  agent(): Promise<{ name: string; address: string; node: string; process: ContainerProcess }> {
    const only = async () => {
      const [pod, ...others] = (await this.namespace.get("pods", "--selector", "devtunnel/role=agent")).items;
      const { metadata, spec, status } = pod;
      if (others.length > 0 || metadata.deletionTimestamp || !status.containerStatuses[0].ready) return undefined;
      const process = await ContainerProcess.of(pod, "agent");
      return { name: metadata.name, address: status.podIP, node: spec.nodeName, process };
    };
    return until(only, { what: "one ready agent", ...EVENTUALLY });
  }

  async connect() {
    if ((await this.laptop.status()).connected) return;
    await this.laptop.shell(`sudo devtunnel connect --yes --namespace ${this.namespace.name}`);
  }

  /** The arguments that intercept both ports of `products`. They leave the choice of `--via` to devtunnel. */
  interceptArguments(choice = `--key=${KEY}`) {
    return ["intercept", "products", choice, ...this.#ports];
  }

  async intercept(choice?: string) {
    expect((await this.laptop.json(...this.interceptArguments(choice))).via).toBe("pod");
  }

  leave() {
    return this.laptop.run("leave", "products");
  }

  /** Waits until a keyed request to any port of any selected pod reaches the laptop. */
  async waitForRouters() {
    const entrances = (await this.pods()).flatMap(({ http, grpc }) => [http, grpc]);
    const allReachLaptop = async () => {
      expect(await this.responders(entrances, keyed(KEY))).toEqual(["laptop"]);
      return true;
    };
    await until(allReachLaptop, { what: "a router in every pod", ...EVENTUALLY });
  }

  /** Sends a few requests through each entrance, each on a new connection. Returns the names of all who responded. */
  async responders(entrances: Entrance[], headers = {}) {
    const sendSome = async (entrance: Entrance) => {
      const names: string[] = [];
      while (names.length < 4) names.push(await this.#caller.sendOnce(entrance, headers));
      return names;
    };
    return [...new Set((await Promise.all(entrances.map(sendSome))).flat())].sort();
  }

  /** Waits until only the pods of this Deployment respond, through every entrance. */
  async waitUntilServedBy(deployment: string, service = "products") {
    const isServed = async () =>
      (await this.responders(this.entrances(service))).every((name) => name.startsWith(`${deployment}-`));
    await until(isServed, { what: `${service} to lead to ${deployment}`, ...EVENTUALLY });
  }

  /** Points the Service at one of the Deployments, as a blue/green pipeline does. */
  async select(colour: Colour) {
    const patch = JSON.stringify({ spec: { selector: { colour } } });
    await this.namespace.kubectl("patch", "service/products", "--patch", patch);
    this.colour = colour;
  }

  /**
   * Closes Traefik's connections to the pods, so that its next ones pass the routers. One that it opened while a pod
   * had no router goes straight to the application, where no fault of a router could touch it. No load may be running.
   */
  async resetTraefikConnections() {
    for (const { address } of await this.pods()) await lab("node", "ss", "--kill", "--tcp", "dst", address);
  }
}
