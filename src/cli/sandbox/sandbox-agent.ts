import { randomBytes } from "node:crypto";
import { type PreviewCall, previewCalls } from "../../shared/protocol/preview/calls.ts";
import { type SandboxCall, sandboxCalls } from "../../shared/protocol/sandbox/calls.ts";
import type { Access } from "../../shared/tunnel/access.ts";
import { withLabel } from "../../shared/tunnel/agent-calls.ts";
import { greet, openTunnel, type Session } from "../../shared/tunnel/session.ts";
import { codeOf, UserError } from "../../shared/util/errors.ts";
import type { Call } from "../../shared/util/rpc.ts";
import { pause } from "../../shared/util/waiting.ts";
import type { Attached } from "../connect/attach.ts";

type Send = (envelope: Call, onProgress?: (text: string) => void) => Promise<unknown>;

const REDIAL_MS = 1000;
/** Long enough for an agent's pod to be replaced. */
const MOST_REDIALS = 30;

/** The agent's sandboxes through the running connection, and so as this laptop. */
export function throughDaemon({ daemon }: Attached): SandboxCall {
  return sandboxCalls(explained("sandboxes", (envelope, onProgress) => daemon.call("sandboxes", envelope, onProgress)));
}

export function previewsThroughDaemon({ daemon }: Attached): PreviewCall {
  return previewCalls(explained("preview links", (envelope) => daemon.call("previews", envelope)));
}

/**
 * The same over a tunnel of this command's own, which is opened again if the agent is replaced. Its owner exists only
 * for that tunnel, so a connection that the same user has elsewhere is left alone.
 */
export function overOwnTunnel(
  access: Access,
  name: string,
): { agent: SandboxCall; previews: PreviewCall; close(): void } {
  const closed = new AbortController();
  const owner = { secret: randomBytes(24).toString("base64url"), name };
  let current: Promise<Session> | undefined;
  let hasWorked = false;

  async function open(): Promise<Session> {
    const session = await greet(await openTunnel(access, (stream) => stream.destroy(), closed.signal), { owner });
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
        let session: Session | undefined;
        try {
          session = await tried;
          const { agent } = session;
          return await withLabel(access, session, () => agent.call(call, envelope, onProgress));
        } catch (error) {
          const isLost = !session || codeOf(error) === "agent-leaving" || codeOf(error) === "peer-gone";
          if (!isLost || !hasWorked || redials === MOST_REDIALS || closed.signal.aborted) throw error;
          if (current === tried) current = undefined;
          session?.mux.close();
          await pause(REDIAL_MS, closed.signal);
        }
      }
    };

  return {
    agent: sandboxCalls(explained("sandboxes", sender("sandboxes"))),
    previews: previewCalls(explained("preview links", sender("previews"))),
    close() {
      closed.abort();
      access.close();
    },
  };
}

/** Explains the error of a call that the other side does not know, and keeps its code. */
function explained(what: string, send: Send): Send {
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
