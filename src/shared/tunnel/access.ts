import type { Duplex } from "node:stream";
import type { ServiceEntry } from "../kube/service-entries.ts";
import type { ConnectionKube, Destination } from "../protocol/daemon/api.ts";
import type { TunnelSession } from "./session.ts";

/** One way to reach a cluster's agent: all that the daemon knows of the world beyond this machine. */
export interface AgentAccess {
  readonly destination: Destination;
  /** The namespaces that the user named. Their names are published even where they look like public ones. */
  readonly chosenNamespaces: string[];
  /** One attempt to open a byte stream to the agent. Attempts may overlap. `signal` may end the stream too. */
  openTransport(signal: AbortSignal): Promise<Duplex>;
  /** Resolves once `onChange` has had the first list, and calls it with each later one until `signal` aborts. */
  watchServices(onChange: (entries: ServiceEntry[]) => void, signal: AbortSignal): Promise<unknown>;
  /** Called with each session, for an access that asks the agent itself for the Services. */
  onSession?(session: TunnelSession): void;
  /** Gives the agent's pod the label `key`, with the value AGENT_NAME. */
  labelAgent(key: string, pod: { namespace: string; name: string }): Promise<void>;
  /** Lets a command use the Kubernetes credentials of this connection, where it has any. */
  kube?(): Promise<ConnectionKube>;
  /** Sentences for `status`, such as a credential plugin's login prompt. */
  notices?(): string[];
  /** Called when the tunnel is back after a loss, which other connections to the cluster may not have noticed. */
  resync?(): void;
  close(): void;
}
