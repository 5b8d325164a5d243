import { lab } from "../../../cluster/support/laptop.ts";
import { until } from "../../../support/until.ts";
import { SECOND_NODE } from "./chart.ts";

const FIRST_PROCESS = `ctr --namespace k8s.io tasks ls | awk -v id="$1" '$1 == id { print $2 }'`;

/** The Node process of one container, on either node. */
export class ContainerProcess {
  readonly container: string;
  readonly #host: string;
  #pid = 0;

  /** `pod` is a pod as the API server returns it. */
  static async of({ spec, status }, container: string) {
    const { containerID } = [...status.containerStatuses, ...(status.ephemeralContainerStatuses ?? [])].find(
      ({ name }) => name === container,
    );
    const found = new ContainerProcess(spec.nodeName === SECOND_NODE ? "node2" : "node", container);
    const first = await found.#shell(FIRST_PROCESS, containerID.replace("containerd://", ""));
    // The agent's process is the child of a shell that restarts it.
    const find = async () => Number(await found.#shell(`pgrep -P "$1" -f '^node ' || echo "$1"`, first));
    found.#pid = await until(find, { what: `the process of ${container}` });
    return found;
  }

  private constructor(host: string, container: string) {
    this.#host = host;
    this.container = container;
  }

  /** Returns the time at which the signal was sent. */
  async signal(name: "KILL" | "STOP" | "CONT") {
    return Number(await this.#shell(`date +%s%3N; kill -${name} "$1"`));
  }

  /** The most resident memory that it has ever had, in bytes. This throws if it has ended. */
  async peakMemory() {
    return 1024 * Number(await this.#shell(`grep VmHWM "/proc/$1/status" | grep -o '[0-9]*'`));
  }

  /** The TCP ports that listen in its pod, on any address. */
  async listeningPorts() {
    const lines = await this.#shell(`nsenter --target "$1" --net ss --no-header --listening --numeric --tcp`);
    return lines.split("\n").map((line) => Number(line.split(/\s+/)[3].split(":").at(-1)));
  }

  /** Deletes what its pod's connection tracking remembers of the connections that were redirected to this port. */
  async forgetConnectionsTo(port: number) {
    // conntrack exits with 1 when there is nothing to delete, so its message is checked instead.
    const forget = `conntrack --delete --proto tcp --reply-port-src ${port}`;
    await this.#shell(`nsenter --target "$1" --net ${forget} 2>&1 | grep 'have been deleted'`);
  }

  async #shell(script: string, argument: string | number = this.#pid) {
    return (await lab(this.#host, "sh", "-ec", script, "sh", String(argument))).stdout.trim();
  }
}
