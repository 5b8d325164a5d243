import { kubectl } from "../../cluster/support/kubectl.ts";
import { lab } from "../../cluster/support/laptop.ts";
import { until } from "../../support/until.ts";

/** Prints the id, on the node, of the first process of the container `$1`. */
const FIRST_PROCESS = `ctr --namespace k8s.io tasks ls | awk -v id="$1" '$1 == id { print $2 }'`;

async function onNode(script: string, ...argv: (string | number)[]) {
  return (await lab("node", "sh", "-ec", script, "sh", ...argv.map(String))).stdout.trim();
}

/** Returns the time at which the signal was sent. */
async function kill(pid: number) {
  return Number(await onNode(`date +%s%3N; kill -KILL "$1"`, pid));
}

/** The one running pod of the agent in a namespace, with methods that end it. */
export class AgentPod {
  readonly namespace: string;
  readonly name: string;
  /** How often the kubelet has restarted the container, and when it last started it, to the second. */
  readonly restarts: number;
  readonly startedAt: number;
  /** The container's first process, which starts the agent's process again when that dies. */
  readonly #parent: number;

  /** Waits until the namespace has exactly one agent pod, and that pod is ready. */
  static async in(namespace: string) {
    const only = async () => {
      const argv = ["--namespace", namespace, "get", "pods", "--selector", "devtunnel/role=agent", "--output", "json"];
      const [pod, ...others] = JSON.parse(await kubectl(argv)).items;
      const { ready, containerID } = pod.status.containerStatuses[0];
      if (others.length > 0 || pod.metadata.deletionTimestamp || !ready) return undefined;
      const parent = Number(await onNode(FIRST_PROCESS, containerID.replace("containerd://", "")));
      return parent > 1 && new AgentPod(pod, parent);
    };
    return (await until(only, { what: `one ready agent in ${namespace}`, timeout: 90_000, interval: 400 })) as AgentPod;
  }

  private constructor({ metadata, status }, parent: number) {
    const [{ restartCount, state }] = status.containerStatuses;
    this.namespace = metadata.namespace;
    this.name = metadata.name;
    this.restarts = restartCount;
    this.startedAt = Date.parse(state.running.startedAt);
    this.#parent = parent;
  }

  /** Kills the Node process, as soon as there is one, and leaves its parent. */
  async killProcess() {
    const find = async () => Number(await onNode(`pgrep -P "$1" -f '^node '`, this.#parent));
    return kill(await until(find, { what: "the agent's process" }));
  }

  killContainer() {
    return kill(this.#parent);
  }

  /** Waits until the container's processes have ended, which can be after its pod has gone from the API. */
  async waitUntilEnded() {
    const hasEnded = () => onNode(`test ! -e "/proc/$1"`, this.#parent).then(() => true);
    await until(hasEnded, { what: "the agent's container to end", timeout: 90_000, interval: 400 });
  }

  delete() {
    return kubectl(["--namespace", this.namespace, "delete", "pod", this.name, "--wait=false"]);
  }

  evict() {
    const eviction = { apiVersion: "policy/v1", kind: "Eviction", metadata: { name: this.name } };
    const path = `/api/v1/namespaces/${this.namespace}/pods/${this.name}/eviction`;
    return kubectl(["create", "--raw", path, "--filename", "-"], JSON.stringify(eviction));
  }
}
