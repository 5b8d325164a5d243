import type { Duplex } from "node:stream";
import { Mux } from "../net/multiplexer/multiplexer.ts";
import {
  AGENT_API,
  type HelloResult,
  LAPTOP_API,
  MAX_CONTROL_MESSAGE_BYTES,
  type OwnerIdentity,
  PROTOCOLS,
} from "../protocol/tunnel/messages.ts";
import { writeStreamHeader } from "../protocol/tunnel/stream-header.ts";
import { within } from "../util/async.ts";
import { UserError } from "../util/errors.ts";
import { VERSION } from "../util/package.ts";
import { Peer } from "../util/rpc.ts";
import type { AgentAccess } from "./access.ts";

/** One tunnel to one agent, greeted. */
export interface TunnelSession {
  mux: Mux;
  agent: Peer<typeof LAPTOP_API, typeof AGENT_API>;
  welcome: HelloResult;
  /** Resolves when the agent says that it is shutting down. */
  leaving: Promise<void>;
}

const HELLO_TIMEOUT_MS = 10_000;

/** One attempt at a tunnel on which the agent has answered a ping. That changes nothing, so attempts may overlap. */
export async function openTunnel(
  access: Pick<AgentAccess, "openTransport">,
  onStream: (stream: Duplex) => void,
  signal: AbortSignal,
): Promise<Mux> {
  const mux = new Mux(await access.openTransport(signal), { side: "client", onStream });
  const cancel = (): void => mux.close();
  if (signal.aborted) cancel();
  signal.addEventListener("abort", cancel);
  try {
    await mux.ping();
    return mux;
  } finally {
    signal.removeEventListener("abort", cancel);
  }
}

/** Ends the owner's older session on that agent. A failure closes the tunnel. */
export async function startTunnelSession(
  mux: Mux,
  hello: { owner?: OwnerIdentity; keep?: string[] },
): Promise<TunnelSession> {
  const control = mux.open();
  writeStreamHeader(control, { type: "control" });
  let onGoaway = (): void => {};
  const leaving = new Promise<void>((resolve) => {
    onGoaway = resolve;
  });
  const goaway = (): object => {
    onGoaway();
    return {};
  };
  const agent = new Peer(control, {
    serves: LAPTOP_API,
    handlers: { goaway },
    calls: AGENT_API,
    name: "the agent",
    maxMessageBytes: MAX_CONTROL_MESSAGE_BYTES,
  });
  void agent.closed.then(() => mux.close());
  try {
    const answer = agent.call("hello", { protocols: [...PROTOCOLS], version: VERSION, ...hello });
    const welcome = await within(HELLO_TIMEOUT_MS, answer, () => new UserError("The agent does not answer."));
    return { mux, agent, welcome, leaving };
  } catch (error) {
    mux.close();
    throw error;
  }
}

/** Throws unless the agent has `feature`. `deed` goes on from "too old to". */
export function requireAgentFeature({ welcome }: TunnelSession, feature: string, deed: string): void {
  if (welcome.features.includes(feature)) return;
  throw new UserError(`The agent, version ${welcome.version}, is too old to ${deed}.`, {
    hint: `Upgrade the agent: run \`devtunnel agent install --namespace ${welcome.namespace}\`.`,
  });
}

/** Shorter than the silence at which the tunnel ends itself, with an error like any other. */
const PING_TIMEOUT_MS = 5000;

/** Asks an agent questions over a tunnel of its own, and closes `carrier`. It has no owner, so it can change nothing. */
export async function withReadOnlySession<T>(carrier: Duplex, ask: (session: TunnelSession) => Promise<T>): Promise<T> {
  const mux = new Mux(carrier, { side: "client", onStream: (stream) => stream.destroy() });
  const silent = (): Error =>
    new UserError(`The agent did not answer within ${PING_TIMEOUT_MS / 1000} s.`, { code: "agent-silent" });
  try {
    await within(PING_TIMEOUT_MS, mux.ping(), silent);
    return await ask(await startTunnelSession(mux, {}));
  } finally {
    mux.close();
  }
}
