import { isInteractive } from "../../output/terminal.ts";
import { finishBeforeExit } from "../../process.ts";
import { becomeUser, invokingUser } from "./sudo.ts";

/** Gives the root helper's address, or why there is none. Under --unprivileged it gives neither. */
export type GetHelper = () => Promise<{ address?: string; unavailable?: string }>;

export function dropRoot(): void {
  const user = invokingUser();
  if (user) becomeUser(user);
}

/** Under sudo the helper starts now, while there is root to start it with. Otherwise sudo asks only once it is needed. */
export async function dropRootKeepingHelper(unprivileged: boolean | undefined): Promise<GetHelper> {
  const start = async (onSpawned?: () => void): ReturnType<GetHelper> => {
    if (unprivileged) return {};
    const { startHelper } = await import("./root-helper.ts");
    return startHelper({ ask: isInteractive() }, onSpawned);
  };
  let helper: ReturnType<GetHelper> | undefined;
  if (invokingUser()) {
    await new Promise<void>((rootIsSpent, fail) => {
      helper = start(rootIsSpent);
      // A helper follows its command out only once the two have met.
      finishBeforeExit(helper.then(() => rootIsSpent(), fail));
    });
  }
  dropRoot();
  return () => {
    helper ??= start();
    return helper;
  };
}
