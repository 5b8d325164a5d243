import type { Duplex } from "node:stream";
import type { LinkSource } from "../../shared/gateway/preview/verdict.ts";
import { Mux } from "../../shared/net/multiplexer/multiplexer.ts";
import {
  type AgentInfo,
  GATEWAY_PATHS,
  MAX_RELAY_MESSAGE_BYTES,
  RELAY_API,
  type RelayState,
} from "../../shared/protocol/gateway/api.ts";
import { describeScope, type Grant } from "../../shared/protocol/gateway/grant.ts";
import { readStreamHeader, writeStreamHeader } from "../../shared/protocol/tunnel/stream-header.ts";
import { type GatewayTarget, openGatewayStream } from "../../shared/tunnel/gateway-client.ts";
import { pause, within } from "../../shared/util/async.ts";
import { ignoreError } from "../../shared/util/debug-log.ts";
import { codeOf, hintOf, messageOf, UserError } from "../../shared/util/errors.ts";
import { Peer } from "../../shared/util/rpc.ts";
import { type RelayRegistration, relayPreviewGateway } from "../preview/gateways.ts";
import { type Previews, serveRelayedPreview } from "../preview/previews.ts";

/** The part of the agent that serves the tunnels and preview requests that arrive through a gateway. */
interface RemotelyAccessedAgent {
  accept(transport: Duplex, grant?: Grant): void;
  previews: Pick<Previews, "serveAt">;
}

interface RelayLinkOptions {
  agent: RemotelyAccessedAgent;
  agentInfo: AgentInfo;
  /**
   * Returns the relay's address and the token. It is called for each attempt, so that a replaced token is picked up.
   */
  target(): Promise<GatewayTarget>;
  log(text: string): void;
}

type Relay = Peer<Record<never, never>, typeof RELAY_API>;

const MIN_RETRY_DELAY_MS = 100;
const MAX_RETRY_DELAY_MS = 1000;
const REFUSED_RETRY_DELAY_MS = 5000;
/** A connection that lasted this long was healthy, so the delay before reconnecting starts again from its minimum. */
const HEALTHY_CONNECTION_MS = 2000;
const REGISTER_MS = 10_000;

const ignoreStreamError = ignoreError("serving a stream from the relay");

/**
 * Keeps the agent connected to a relay and registered with it, and serves the tunnels and previews that the relay
 * sends.
 */
export class RelayLink {
  state: RelayState = {};
  readonly #options: RelayLinkOptions;
  readonly #startedAt = Date.now();
  readonly #leaving = new AbortController();
  readonly #links: LinkSource;
  /**
   * The latest registration. It is kept after a disconnect, so that preview URLs can be reported while the relay
   * restarts.
   */
  #registration: RelayRegistration | undefined;
  #mux: Mux | undefined;
  #relay: Relay | undefined;

  constructor(options: RelayLinkOptions) {
    this.#options = options;
    const { agent, agentInfo } = options;
    this.#links = agent.previews.serveAt("relay", async () =>
      relayPreviewGateway(this.#registration, agentInfo.namespace),
    );
    void this.#run();
  }

  /** Tells the relay to send new tunnels to another pod, and stops reconnecting. Open tunnels continue. */
  leave(): void {
    this.#leaving.abort();
    this.#relay?.call("leave", {}).catch(ignoreError("telling the relay that the agent is leaving"));
  }

  close(): void {
    this.#leaving.abort();
    this.#mux?.close();
  }

  async #run(): Promise<void> {
    const { signal } = this.#leaving;
    for (let delay = MIN_RETRY_DELAY_MS; !signal.aborted; delay = Math.min(2 * delay, MAX_RETRY_DELAY_MS)) {
      const began = performance.now();
      const failure = await this.#connectAndServe().catch((error: unknown) => error);
      this.#mux?.close();
      if (signal.aborted) return;
      const problem = messageOf(failure);
      if (problem !== this.state.problem) this.#options.log(problem);
      this.state = { problem, hint: hintOf(failure) };
      if (performance.now() - began > HEALTHY_CONNECTION_MS) delay = MIN_RETRY_DELAY_MS;
      // All agents lose a restarting relay at the same moment. The jitter keeps them from reconnecting all at once.
      await pause(
        (codeOf(failure) === "token-refused" ? REFUSED_RETRY_DELAY_MS : delay) * (1 - Math.random() / 4),
        signal,
      );
    }
  }

  /** Connects, registers, and serves until the connection ends. Resolves to the reason why it ended. */
  async #connectAndServe(): Promise<Error> {
    const { agentInfo, log } = this.#options;
    const target = await this.#options.target();
    const transport = await openGatewayStream(target, GATEWAY_PATHS.agent, {}, this.#leaving.signal);
    const mux = new Mux(transport, {
      side: "client",
      onStream: (stream) => void this.#serve(stream).catch(ignoreStreamError),
    });
    this.#mux = mux;
    const control = mux.open();
    writeStreamHeader(control, { type: "control" });
    const limit = { maxMessageBytes: MAX_RELAY_MESSAGE_BYTES };
    this.#relay = new Peer(control, { serves: {}, handlers: {}, calls: RELAY_API, name: "the relay", ...limit });
    const registered = this.#relay.call("register", { ...agentInfo, startedAt: this.#startedAt });
    const { cluster, previews } = await within(
      REGISTER_MS,
      registered,
      () => new UserError("The relay does not respond."),
    );
    this.state = { cluster };
    this.#registration = { url: target.url, cluster, previews };
    log(`Registered with ${target.url} as the cluster ${cluster}`);
    const reason = await mux.closed;
    return new UserError(`Lost the relay. ${reason?.message ?? "It closed the link."}`);
  }

  async #serve(stream: Duplex): Promise<void> {
    const { agent, log } = this.#options;
    const header = await readStreamHeader(stream);
    if (header.type === "preview") return serveRelayedPreview(stream, header, this.#links);
    if (header.type !== "tunnel") return void stream.destroy();
    const { owner, namespaces } = header.grant;
    log(`${owner}: opened a tunnel through the relay, for ${describeScope(namespaces, "namespace")}`);
    stream.once("close", () => log(`${owner}: closed a tunnel through the relay`));
    agent.accept(stream, header.grant);
  }
}
