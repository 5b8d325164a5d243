import type { AddTapResult } from "../../shared/protocol/traffic/api.ts";
import { usageError } from "../../shared/util/errors.ts";
import { parsePortFlags, parseServiceOrWorkload } from "../arguments.ts";
import { print } from "../output/print.ts";
import { warn } from "../output/terminal.ts";
import { startTap, type TapFlags, withTapSession } from "../traffic/tap-session.ts";
import { tapStartedLines } from "../traffic/tap-text.ts";
import { type MatchFlags, parseMatching, type RemoteFlags } from "./route-flags.ts";

interface Options extends TapFlags, MatchFlags, RemoteFlags {
  service: string;
}

/** Runs `intercept --mirror`, which adds a tap for each port in place of a route. */
export async function mirror(options: Options): Promise<void> {
  if (options.remote !== undefined || options.cleanup) {
    throw usageError("--mirror sends its copies to this machine, so it cannot go with --remote.", "Use --to.");
  }
  const named = parseServiceOrWorkload(options.service, options.namespace);
  const ports = parsePortFlags(options.port ?? [], options.to);
  const matching = parseMatching(options);
  const sandbox = options.sandbox === undefined ? undefined : { name: options.sandbox };

  await withTapSession(options, { service: named, wantsNames: true }, async (session) => {
    const service = { ...named, namespace: named.namespace ?? session.summary.namespace };
    const started: AddTapResult[] = [];
    for (const { port, to } of ports) {
      const request = { kind: "mirror" as const, services: [{ ...service, port }], sandbox, to, matching };
      // All ports belong to one Service, so its callers are checked only once.
      started.push(
        await startTap(session, options, request, { detached: true, shouldCheck: () => started.length === 0 }),
      );
    }
    await session.keep();
    const taps = started.map(({ tap }) => tap);
    const diverted = started.at(-1)?.diverted ?? [];
    await print(options, { key: taps[0]?.key, taps }, (result, paint) =>
      result.taps.flatMap((tap) => tapStartedLines("Mirroring", { tap, diverted }, session.summary, paint)),
    );
    for (const { to, listening } of taps) {
      if (!listening) warn(`Nothing listens on ${to} yet. Copies are dropped until your server runs there.`);
    }
  });
}
