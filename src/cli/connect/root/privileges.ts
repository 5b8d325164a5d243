// This folder is the CLI's side of root access. Only the root helper needs root, to publish cluster names. A command
// that was run with sudo starts that helper first, and then drops root for good.
import { isInteractive } from "../../output/terminal.ts";
import { finishBeforeExit } from "../../process.ts";
import { becomeUser, invokingUser } from "./sudo.ts";

/** Returns the root helper's address, or the reason why there is no helper. With --unprivileged it returns neither. */
export type GetHelper = () => Promise<{ address?: string; unavailable?: string }>;

export function dropRoot(): void {
  const user = invokingUser();
  if (user) becomeUser(user);
}

/**
 * Under sudo, this starts the helper now, while the process is still root. Otherwise sudo is run only when the returned
 * function is first called.
 */
export async function dropRootKeepingHelper(unprivileged: boolean | undefined): Promise<GetHelper> {
  const start = async (onSpawned?: () => void): ReturnType<GetHelper> => {
    if (unprivileged) return {};
    const { startHelper } = await import("./root-helper.ts");
    return startHelper({ ask: isInteractive() }, onSpawned);
  };
  let helper: ReturnType<GetHelper> | undefined;
  if (invokingUser()) {
    await new Promise<void>((rootNoLongerNeeded, fail) => {
      helper = start(rootNoLongerNeeded);
      // A helper exits with its command only if the command has connected to it, so the command must not exit before
      // that.
      finishBeforeExit(helper.then(() => rootNoLongerNeeded(), fail));
    });
  }
  dropRoot();
  return () => {
    helper ??= start();
    return helper;
  };
}
