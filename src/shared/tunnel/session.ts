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

/** A tunnel to one agent, on which the `hello` call has succeeded. */
export interface TunnelSession {
  mux: Mux;
  agent: Peer<typeof LAPTOP_API, typeof AGENT_API>;
  welcome: HelloResult;
  /** Resolves when the agent says that it is shutting down. */
  leaving: Promise<void>;
}

const HELLO_TIMEOUT_MS = 10_000;

/**
 * Makes one attempt to open a tunnel, and waits for the agent to reply to a ping. That changes nothing in the agent, so
 * attempts may overlap.
 */
export async function openTunnel(
  access: { openTransport(signal: AbortSignal): Promise<Duplex> },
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

/** Calls `hello`, which ends the same owner's older session on that agent. A failure closes the tunnel. */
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
    const response = agent.call("hello", { protocols: [...PROTOCOLS], version: VERSION, ...hello });
    const welcome = await within(HELLO_TIMEOUT_MS, response, () => new UserError("The agent does not respond."));
    return { mux, agent, welcome, leaving };
  } catch (error) {
    mux.close();
    throw error;
  }
}

/** Throws unless the agent has `feature`. `action` completes the words "The agent is too old to". */
export function requireAgentFeature({ welcome }: TunnelSession, feature: string, action: string): void {
  if (welcome.features.includes(feature)) return;
  throw new UserError(`The agent, version ${welcome.version}, is too old to ${action}.`, {
    hint: `Upgrade the agent: run \`devtunnel agent install --namespace ${welcome.namespace}\`.`,
  });
}

/** This is shorter than the heartbeat's timeout, which would close the tunnel with a less specific error. */
const PING_TIMEOUT_MS = 5000;

/**
 * Queries an agent over a temporary tunnel, and then closes `transport`. The session has no owner, so it can change
 * nothing.
 */
export async function withReadOnlySession<T>(
  transport: Duplex,
  ask: (session: TunnelSession) => Promise<T>,
): Promise<T> {
  const mux = new Mux(transport, { side: "client", onStream: (stream) => stream.destroy() });
  const silent = (): Error =>
    new UserError(`The agent did not respond within ${PING_TIMEOUT_MS / 1000} s.`, { code: "agent-silent" });
  try {
    await within(PING_TIMEOUT_MS, mux.ping(), silent);
    return await ask(await startTunnelSession(mux, {}));
  } finally {
    mux.close();
  }
}
