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
import { describeScope } from "../../shared/protocol/gateway/grant.ts";
import { readStreamHeader, writeStreamHeader } from "../../shared/protocol/tunnel/stream-header.ts";
import { type GatewayTarget, openGatewayStream } from "../../shared/tunnel/gateway-client.ts";
import { pause, within } from "../../shared/util/async.ts";
import { codeOf, hintOf, messageOf, UserError } from "../../shared/util/errors.ts";
import { Peer } from "../../shared/util/rpc.ts";
import type { Agent } from "../agent.ts";
import { type RelayRegistration, relayPreviewGateway } from "../preview/gateways.ts";
import { serveRelayedPreview } from "../preview/previews.ts";

interface RelayLinkOptions {
  agent: Pick<Agent, "accept" | "previews">;
  card: AgentInfo;
  /** Asked for each attempt, so that a replaced token is picked up. */
  target(): Promise<GatewayTarget>;
  log(text: string): void;
}

type Relay = Peer<Record<never, never>, typeof RELAY_API>;

const FIRST_GAP_MS = 100;
const LONGEST_GAP_MS = 1000;
const REFUSED_GAP_MS = 5000;
/** A link that has lasted this long was sound, so the next attempt comes at once. */
const HELD_MS = 2000;
const REGISTER_MS = 10_000;

/** Keeps the agent registered with a relay, and serves the tunnels that come from there. */
export class RelayLink {
  state: RelayState = {};
  readonly #options: RelayLinkOptions;
  readonly #startedAt = Date.now();
  readonly #leaving = new AbortController();
  readonly #links: LinkSource;
  /** The last one, so that links can be printed while the relay restarts. */
  #registration: RelayRegistration | undefined;
  #mux: Mux | undefined;
  #relay: Relay | undefined;

  constructor(options: RelayLinkOptions) {
    this.#options = options;
    const { agent, card } = options;
    this.#links = agent.previews.serveAt("relay", async () => relayPreviewGateway(this.#registration, card.namespace));
    void this.#run();
  }

  /** Has new tunnels go to a successor. Open ones go on. */
  leave(): void {
    this.#leaving.abort();
    this.#relay?.call("leave", {}).catch(() => {});
  }

  close(): void {
    this.#leaving.abort();
    this.#mux?.close();
  }

  async #run(): Promise<void> {
    const { signal } = this.#leaving;
    for (let gap = FIRST_GAP_MS; !signal.aborted; gap = Math.min(2 * gap, LONGEST_GAP_MS)) {
      const began = performance.now();
      const failure = await this.#hold().catch((error: unknown) => error);
      this.#mux?.close();
      if (signal.aborted) return;
      const problem = messageOf(failure);
      if (problem !== this.state.problem) this.#options.log(problem);
      this.state = { problem, hint: hintOf(failure) };
      if (performance.now() - began > HELD_MS) gap = FIRST_GAP_MS;
      // All of a relay's agents lose it at the same moment, and should not return at one.
      await pause((codeOf(failure) === "token-refused" ? REFUSED_GAP_MS : gap) * (1 - Math.random() / 4), signal);
    }
  }

  /** One link, from dialling to its end. Resolves to why it ended. */
  async #hold(): Promise<Error> {
    const { card, log } = this.#options;
    const target = await this.#options.target();
    const carrier = await openGatewayStream(target, GATEWAY_PATHS.agent, {}, this.#leaving.signal);
    const mux = new Mux(carrier, { side: "client", onStream: (stream) => void this.#serve(stream).catch(() => {}) });
    this.#mux = mux;
    const control = mux.open();
    writeStreamHeader(control, { type: "control" });
    const limit = { maxMessageBytes: MAX_RELAY_MESSAGE_BYTES };
    this.#relay = new Peer(control, { serves: {}, handlers: {}, calls: RELAY_API, name: "the relay", ...limit });
    const registered = this.#relay.call("register", { ...card, startedAt: this.#startedAt });
    const { cluster, previews } = await within(
      REGISTER_MS,
      registered,
      () => new UserError("The relay does not answer."),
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
