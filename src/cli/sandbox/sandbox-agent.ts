import { randomBytes } from "node:crypto";
import { type PreviewCall, previewCalls } from "../../shared/protocol/preview/calls.ts";
import { type SandboxCall, sandboxCalls } from "../../shared/protocol/sandbox/calls.ts";
import type { AgentAccess } from "../../shared/tunnel/access.ts";
import { withAgentLabel } from "../../shared/tunnel/agent-calls.ts";
import { openTunnel, startTunnelSession, type TunnelSession } from "../../shared/tunnel/session.ts";
import { codeOf, UserError } from "../../shared/util/errors.ts";
import type { Call } from "../../shared/util/rpc.ts";
import { pause } from "../../shared/util/async.ts";
import type { AttachedDaemon } from "../connect/attach.ts";

type Send = (envelope: Call, onProgress?: (text: string) => void) => Promise<unknown>;

const REDIAL_MS = 1000;
/** Long enough for an agent's pod to be replaced. */
const MAX_REDIALS = 30;

/** The agent's sandboxes through the running connection, and so as this laptop. */
export function sandboxesThroughDaemon({ daemon }: AttachedDaemon): SandboxCall {
  return sandboxCalls(
    explainUnknownCall("sandboxes", (envelope, onProgress) => daemon.call("sandboxes", envelope, onProgress)),
  );
}

export function previewsThroughDaemon({ daemon }: AttachedDaemon): PreviewCall {
  return previewCalls(explainUnknownCall("preview links", (envelope) => daemon.call("previews", envelope)));
}

/**
 * The same over a tunnel of this command's own, which is opened again if the agent is replaced. Its owner exists only
 * for that tunnel, so a connection that the same user has elsewhere is left alone.
 */
export function callsOverOwnTunnel(
  access: AgentAccess,
  name: string,
): { agent: SandboxCall; previews: PreviewCall; close(): void } {
  const closed = new AbortController();
  const owner = { secret: randomBytes(24).toString("base64url"), name };
  let current: Promise<TunnelSession> | undefined;
  let hasWorked = false;

  async function open(): Promise<TunnelSession> {
    const session = await startTunnelSession(await openTunnel(access, (stream) => stream.destroy(), closed.signal), {
      owner,
    });
    closed.signal.addEventListener("abort", () => session.mux.close());
    hasWorked = true;
    return session;
  }

  const sender =
    (call: "sandboxes" | "previews"): Send =>
    async (envelope, onProgress) => {
      for (let redials = 0; ; redials++) {
        current ??= open();
        const tried = current;
        let session: TunnelSession | undefined;
        try {
          session = await tried;
          const { agent } = session;
          return await withAgentLabel(access, session, () => agent.call(call, envelope, onProgress));
        } catch (error) {
          const isLost = !session || codeOf(error) === "agent-leaving" || codeOf(error) === "peer-gone";
          if (!isLost || !hasWorked || redials === MAX_REDIALS || closed.signal.aborted) throw error;
          if (current === tried) current = undefined;
          session?.mux.close();
          await pause(REDIAL_MS, closed.signal);
        }
      }
    };

  return {
    agent: sandboxCalls(explainUnknownCall("sandboxes", sender("sandboxes"))),
    previews: previewCalls(explainUnknownCall("preview links", sender("previews"))),
    close() {
      closed.abort();
      access.close();
    },
  };
}

/** Explains the error of a call that the other side does not know, and keeps its code. */
function explainUnknownCall(what: string, send: Send): Send {
  return (envelope, onProgress) =>
    send(envelope, onProgress).catch((cause: unknown) => {
      if (codeOf(cause) !== "unknown-call") throw cause;
      throw new UserError(`The agent, or your connection, is older than ${what}.`, {
        hint: "Upgrade the agent with `devtunnel agent install`; if you are connected, disconnect and connect again.",
        code: "unknown-call",
        cause,
      });
    });
}
