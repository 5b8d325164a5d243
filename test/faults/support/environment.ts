import { expect, onTestFinished } from "vitest";
import { kubectl } from "../../cluster/support/kubectl.ts";
import { Laptop } from "../../cluster/support/laptop.ts";
import { Namespace } from "../../cluster/support/namespace.ts";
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
/** Long enough for the agent's grace period of 30 s, and then for a busy machine. */
const EVENTUALLY = { timeout: 120_000, interval: 400 };

/** One running set-up: an agent, a developer who intercepts `products`, and a Service `control` with the same pods. */
export class Environment {
  readonly setUp: SetUp;
  readonly shop = new Namespace("faults");
  /** The agent's namespace. */
  readonly home: Namespace;
  readonly laptop: Laptop;
  /** The flags that choose the cluster, the user and the namespace. */
  readonly flags: string[];
  readonly #neighbour = new Namespace("neighbour");
  readonly #folder = `/home/dev/${this.shop.name}`;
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
    this.#local = (await (await laptop.peer()).serve("laptop")).http;
    this.#declared = await this.#services();
    await this.installAgent();
  }

  async close() {
    try {
      await this.laptop.close();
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

  /** Deletes the agent's permissions and then the agent, in one command and with no grace period. */
  async destroyAgent() {
    const ours = ["--selector", "devtunnel/role=agent", "--force", "--grace-period=0", "--wait=false"];
    const remove = (namespace: Namespace) =>
      namespace.kubectl("delete", "rolebindings,roles,serviceaccounts,deployments,replicasets,pods", ...ours);
    await Promise.all(this.#namespaces.map(remove));
  }

  intercept() {
    return this.laptop.run("intercept", "products", "--via", this.setUp.via, "--to", this.#local);
  }

  /** Connects and intercepts again if the last fault ended either, and starts the traffic. */
  async begin() {
    const { laptop, setUp } = this;
    if (!(await laptop.status()).connected) {
      const connect = setUp.sudo ? "sudo devtunnel connect" : "devtunnel connect --unprivileged";
      await laptop.shell(`${connect} --yes ${this.flags.join(" ")}`);
    }
    if ((await laptop.status()).intercepts.length === 0) await this.intercept();
    const { key, socks } = await this.waitUntilHealthy();
    this.#socks = socks;
    const { via, fallback } = setUp;
    expect((await laptop.json("list")).diversions).toMatchObject([{ service: "products", via, fallback }]);

    const caller = await this.#callerForThisTest();
    const keyed = new KeyedRequests(caller, PRODUCTS, key);
    onTestFinished(() => keyed.stop());
    const [load] = await Promise.all([this.#load(PRODUCTS), keyed.waitUntilTheyReach("laptop")]);
    return { load, keyed };
  }

  /** The same load on the same pods, without devtunnel in between. */
  controlLoad() {
    return this.#load("http://control/");
  }

  async #load(url: string) {
    return Load.start(await this.#callerForThisTest(), url);
  }

  /**
   * A connection that a fault leaves unanswered goes on trying for up to two minutes. A later `intercept` would see it,
   * conclude that the caller cannot reach the agent, and fail. So each test's callers end with it, with their sockets.
   */
  async #callerForThisTest() {
    const caller = await callerIn(this.shop);
    onTestFinished(() => caller.close());
    return caller;
  }

  /** Waits until `status` says that the intercept works, and returns its output. */
  waitUntilHealthy() {
    const status = async () => {
      const output = await this.laptop.status();
      if (!output.healthy || output.intercepts[0]?.state !== "active") throw new Error(JSON.stringify(output));
      return output;
    };
    return until(status, { what: "a healthy intercept", ...EVENTUALLY });
  }

  /** Calls `products` from the laptop, and returns the address that it dialled and the pod that responded. */
  async callFromLaptop() {
    const proxy = this.setUp.sudo ? "" : `--proxy socks5h://${this.#socks}`;
    const format = "'\\n%{remote_ip}:%{remote_port}'";
    const output = await this.laptop.shell(`curl -fsS -m 10 ${proxy} -w ${format} http://products.${this.shop.name}/`);
    const [body, address] = output.split("\n").filter(Boolean);
    return { address, by: JSON.parse(body).by };
  }

  async isDiverted() {
    return "devtunnel/undo" in ((await this.shop.get("service/products")).metadata.annotations ?? {});
  }

  /** Waits until the Services are as declared, and the agent's objects are gone. Returns the time since `since`. */
  async waitUntilRestored(since = Date.now()) {
    await expect.poll(() => this.#services(), EVENTUALLY).toEqual(this.#declared);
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
