import { expect, onTestFinished } from "vitest";
import { kubectl } from "../../cluster/support/kubectl.ts";
import { Laptop } from "../../cluster/support/laptop.ts";
import { Namespace } from "../../cluster/support/namespace.ts";
import type { Peer } from "../../cluster/support/peer.ts";
import { deployment, service } from "../../cluster/support/workloads.ts";
import { until } from "../../support/until.ts";
import { AgentPod } from "./agent-pod.ts";
import { callerIn } from "./caller.ts";
import { KeyedRequests, Load } from "./traffic.ts";

interface SetUp {
  title: string;
  via: "selector" | "slices";
  /** Whether the agent may write EndpointSlices. It may not if a namespace's admin installed it. */
  fallback: boolean;
  host: "laptop1" | "laptop2";
  /** A laptop has one hosts file, so only one of the connections on it has root. */
  sudo: boolean;
}

export const SET_UPS: SetUp[] = [
  { title: "By selector", via: "selector", fallback: true, host: "laptop1", sudo: true },
  { title: "By selector, no fallback", via: "selector", fallback: false, host: "laptop2", sudo: true },
  { title: "By slices", via: "slices", fallback: true, host: "laptop1", sudo: false },
];

const PRODUCTS = "http://products/";
const PATIENCE = { timeout: 90_000, interval: 400 };

/** One set-up: an agent, a developer who intercepts `products`, and a Service `control` that has the same pods. */
export class Stage {
  readonly setUp: SetUp;
  readonly shop = new Namespace("faults");
  /** Where the agent lives. */
  readonly home: Namespace;
  readonly laptop: Laptop;
  /** What picks the cluster, the user and the namespace. */
  readonly flags: string[];
  readonly #neighbour = new Namespace("neighbour");
  readonly #folder = `/home/dev/${this.shop.name}`;
  #callers: Record<"load" | "keyed" | "control", Peer>;
  #local: string;
  #socks: string;
  #declared: unknown;

  constructor(setUp: SetUp) {
    this.setUp = setUp;
    this.home = setUp.via === "slices" ? new Namespace("agent") : this.shop;
    this.flags = ["--context", setUp.fallback ? "lab" : "developer", "--namespace", this.shop.name];
    const own = [`DEVTUNNEL_STATE_DIR=${this.#folder}/state`, `XDG_CONFIG_HOME=${this.#folder}`];
    this.laptop = new Laptop(setUp.host, setUp.sudo ? [] : own);
  }

  get #namespaces() {
    return this.home === this.shop ? [this.shop] : [this.shop, this.home, this.#neighbour];
  }

  /** A config file that names the agent's namespace. */
  get config() {
    const profile = { namespace: this.shop.name, agent: { namespace: this.home.name } };
    return JSON.stringify({ defaultProfile: "faults", profiles: { faults: profile } });
  }

  async open() {
    const { shop, laptop } = this;
    const objects = [deployment("products", { replicas: 2 }), service("control", { app: "products" })];
    await Promise.all(this.#namespaces.map((each) => (each === shop ? each.create(...objects) : each.create())));
    await shop.kubectl("create", "rolebinding", "developer", "--clusterrole", "admin", "--user", "developer");
    const folder = `${this.#folder}/devtunnel`;
    if (!this.setUp.sudo) await laptop.shell(`mkdir -p ${folder} && cat >${folder}/config.yaml`, this.config);
    const [load, keyed, control] = await Promise.all([callerIn(shop), callerIn(shop), callerIn(shop)]);
    this.#callers = { load, keyed, control };
    this.#local = (await (await laptop.peer()).serve("laptop")).http;
    this.#declared = await this.#services();
    await this.installAgent();
  }

  async close() {
    try {
      await Promise.all([this.laptop.close(), ...Object.values(this.#callers ?? {}).map((each) => each.close())]);
      await this.laptop.shell(`rm -rf ${this.#folder}`);
    } finally {
      await Promise.all(this.#namespaces.map((each) => each.close()));
    }
  }

  /** `devtunnel` is the command to install with, if not the laptop's own. */
  async installAgent(...devtunnel: string[]) {
    const scope = this.home === this.shop ? [] : ["--namespaces", `${this.shop.name},${this.#neighbour.name}`];
    const command = devtunnel.length > 0 ? devtunnel : ["devtunnel"];
    await this.laptop.shell([...command, "agent", "install", ...this.flags, ...scope].join(" "));
  }

  agent() {
    return AgentPod.in(this.home.name);
  }

  /** Deletes the agent's rights and then the agent, in one go and with no grace. */
  async destroyAgent() {
    const ours = ["--selector", "devtunnel/role=agent", "--force", "--grace-period=0", "--wait=false"];
    const remove = (namespace: Namespace) =>
      namespace.kubectl("delete", "rolebindings,roles,serviceaccounts,deployments,replicasets,pods", ...ours);
    await Promise.all(this.#namespaces.map(remove));
  }

  intercept() {
    return this.laptop.attempt("intercept", "products", "--to", this.#local);
  }

  /** Connects and intercepts unless that is so, whatever the last fault left, and starts the traffic. */
  async begin() {
    const { laptop, setUp } = this;
    if (!(await laptop.status()).connected) {
      const connect = setUp.sudo ? "sudo devtunnel connect" : "devtunnel connect --unprivileged";
      await laptop.shell(`${connect} --yes ${this.flags.join(" ")}`);
    }
    if ((await laptop.status()).intercepts.length === 0) expect(await this.intercept()).toMatchObject({ code: 0 });
    const { key, socks } = await this.healthy();
    this.#socks = socks;
    const { via, fallback } = setUp;
    expect((await laptop.json("list")).diversions).toMatchObject([{ service: "products", via, fallback }]);

    const keyed = new KeyedRequests(this.#callers.keyed, PRODUCTS, key);
    onTestFinished(() => keyed.stop());
    const [load] = await Promise.all([this.#load(this.#callers.load, PRODUCTS), keyed.goTo("laptop", Date.now())]);
    return { load, keyed };
  }

  /** The same load on the same pods, without devtunnel in between. */
  controlLoad() {
    return this.#load(this.#callers.control, "http://control/");
  }

  async #load(caller: Peer, url: string) {
    onTestFinished(async () => void (await caller.stopLoad()));
    return Load.start(caller, url);
  }

  /** Waits until `status` says that the intercept works, and returns what it says. */
  healthy() {
    const status = async () => {
      const said = await this.laptop.status();
      if (!said.healthy || said.intercepts[0]?.state !== "active") throw new Error(JSON.stringify(said));
      return said;
    };
    return until(status, { what: "a healthy intercept", ...PATIENCE });
  }

  /** Calls `products` from the laptop, and returns the address that it dialled and the pod that answered. */
  async callFromLaptop() {
    const proxy = this.setUp.sudo ? "" : `--proxy socks5h://${this.#socks}`;
    const format = "'\\n%{remote_ip}:%{remote_port}'";
    const said = await this.laptop.shell(`curl -fsS -m 10 ${proxy} -w ${format} http://products.${this.shop.name}/`);
    const [body, address] = said.split("\n").filter(Boolean);
    return { address, by: JSON.parse(body).by };
  }

  /** Waits until the Services are as declared, with no object of ours beside them. Returns how long after `since`. */
  async restored(since: number) {
    await expect.poll(() => this.#services(), PATIENCE).toEqual(this.#declared);
    return Date.now() - since;
  }

  async #services() {
    const argv = ["get", "services,endpointslices", "--show-managed-fields", "--output", "json"];
    const { items } = JSON.parse(await kubectl(["--namespace", this.shop.name, ...argv]));
    return items
      .filter(({ metadata }) => !metadata.generateName)
      .map(({ metadata: { name, labels, annotations, managedFields }, spec }) => {
        const managers = managedFields?.map(({ manager }) => manager);
        return { name, labels, annotations, managers, spec };
      });
  }
}
