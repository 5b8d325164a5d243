import { pause } from "../util/async.ts";
import { codeOf, UserError } from "../util/errors.ts";
import type { AgentAccess } from "./access.ts";
import type { ReconnectingTunnel } from "./reconnecting-tunnel.ts";
import type { TunnelSession } from "./session.ts";

/** How long a command waits for the tunnel to come back. */
const RECONNECT_MS = 8000;
const MAX_SESSIONS = 3;
/** The agent learns of its new label through a watch, a moment after the patch. */
const LABEL_POLL_MS = 150;
const MAX_LABEL_POLLS = 30;

/** Makes a call that is safe to repeat, and repeats it on the next session if this one ends first. */
export async function callAgent<T>(
  tunnel: ReconnectingTunnel,
  call: (session: TunnelSession) => Promise<T>,
): Promise<T> {
  for (let sessions = 1; ; sessions++) {
    const session = await tunnel.ready(RECONNECT_MS, { lasting: true });
    try {
      return await call(session);
    } catch (error) {
      const ended = codeOf(error) === "agent-leaving" || codeOf(error) === "peer-gone";
      if (!ended || sessions === MAX_SESSIONS) throw error;
      await Promise.race([session.mux.closed, session.leaving, pause(1000)]);
      // ReconnectingTunnel waits on the same promises, so give it a turn to react first.
      await pause(0);
    }
  }
}

/** Whether `callAgent` failed because there was no tunnel, rather than because the agent rejected the call. */
export function isTunnelDown(error: unknown): boolean {
  return codeOf(error) === "offline" || codeOf(error) === "peer-gone";
}

/** Makes a call that diverts a Service. If the agent needs a label on its pod first, this adds it and calls again. */
export async function withAgentLabel<T>(
  access: Pick<AgentAccess, "labelAgent">,
  { welcome }: TunnelSession,
  call: () => Promise<T>,
): Promise<T> {
  for (let polls = 0; ; polls++) {
    try {
      return await call();
    } catch (error) {
      if (!(error instanceof UserError) || error.code !== "needs-label" || !error.hint) throw error;
      if (polls === MAX_LABEL_POLLS) throw new UserError(error.message, { cause: error });
      if (polls === 0) await access.labelAgent(error.hint, { namespace: welcome.namespace, name: welcome.pod });
      else await pause(LABEL_POLL_MS);
    }
  }
}
