import type { Duplex } from "node:stream";
import type { ServiceEntry } from "../kube/service-entries.ts";
import type { ConnectionKube, Destination } from "../protocol/daemon/api.ts";
import type { TunnelSession } from "./session.ts";

/**
 * A way to reach a cluster's agent, by port-forward or through a gateway. It is the daemon's only link to the cluster.
 */
export interface AgentAccess {
  readonly destination: Destination;
  /** The namespaces that the user named. Their names are published even where they look like public ones. */
  readonly chosenNamespaces: string[];
  /** Makes one attempt to open a byte stream to the agent. Attempts may overlap. `signal` may also end the stream. */
  openTransport(signal: AbortSignal): Promise<Duplex>;
  /** Resolves once `onChange` has had the first list, and calls it with each later one until `signal` aborts. */
  watchServices(onChange: (entries: ServiceEntry[]) => void, signal: AbortSignal): Promise<unknown>;
  /** Is called with each new session, for an implementation that asks the agent for the list of Services. */
  onSession?(session: TunnelSession): void;
  /** Gives the agent's pod the label `key`, with the value AGENT_NAME. */
  labelAgent(key: string, pod: { namespace: string; name: string }): Promise<void>;
  /** Lets a command use the Kubernetes credentials of this connection, where it has any. */
  kube?(): Promise<ConnectionKube>;
  /** Returns messages for `status` to show, such as a credential plugin's login prompt. */
  notices?(): string[];
  /** This is called after the tunnel has reconnected, because other connections to the cluster may have died unnoticed. */
  resync?(): void;
  close(): void;
}
