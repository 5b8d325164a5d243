import type { TapStatus } from "../../shared/protocol/traffic/api.ts";
import { usageError } from "../../shared/util/errors.ts";
import { parsePortFlags, parseService } from "../arguments.ts";
import { print } from "../output/print.ts";
import { warn } from "../output/terminal.ts";
import { placeTap, type TapFlags, visit } from "../traffic/tap-session.ts";
import { tapStartedLines } from "../traffic/tap-text.ts";
import { type MatchFlags, parseMatching, type RemoteFlags } from "./route-flags.ts";

interface Options extends TapFlags, MatchFlags, RemoteFlags {
  service: string;
}

/** `intercept --mirror`. */
export async function mirror(options: Options): Promise<void> {
  if (options.remote !== undefined || options.cleanup) {
    throw usageError("--mirror sends its copies to this machine, so it cannot go with --remote.", "Use --to.");
  }
  const named = parseService(options.service, options.namespace);
  const ports = parsePortFlags(options.port ?? [], options.to);
  const matching = parseMatching(options);
  const sandbox = options.sandbox === undefined ? undefined : { name: options.sandbox };

  await visit(options, { service: named, wantsNames: true }, async (here) => {
    const service = { ...named, namespace: named.namespace ?? here.summary.namespace };
    const taps: TapStatus[] = [];
    try {
      for (const { port, to } of ports) {
        const order = { kind: "mirror" as const, services: [{ ...service, port }], sandbox, to };
        taps.push(await placeTap(here, order, matching, { lasting: true, checks: () => taps.length === 0 }));
      }
    } catch (error) {
      if (taps.length > 0) await here.daemon.call("untap", { ids: taps.map(({ id }) => id) });
      throw error;
    }
    await print(options, { key: taps[0]?.key, taps }, (result, paint) =>
      result.taps.flatMap((tap) => tapStartedLines("Mirroring", tap, here.summary, paint)),
    );
    for (const { to, listening } of taps) {
      if (!listening) warn(`Nothing listens on ${to} yet. Copies are dropped until your server runs there.`);
    }
  });
}
