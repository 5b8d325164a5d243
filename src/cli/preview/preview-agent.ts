import { codeOf, UserError } from "../../base/errors.ts";
import { type PreviewCall, previewCalls } from "../../preview/calls.ts";

/** The agent's preview links, over whatever delivers an envelope to it. */
export function previewsOver(send: Parameters<typeof previewCalls>[0]): PreviewCall {
  return previewCalls((envelope) =>
    send(envelope).catch((cause: unknown) => {
      if (codeOf(cause) !== "unknown-call") throw cause;
      throw new UserError("The agent, or your connection, is older than preview links.", {
        hint: "Upgrade the agent with `devtunnel agent install`; if you are connected, disconnect and connect again.",
        code: "unknown-call",
        cause,
      });
    }),
  );
}
