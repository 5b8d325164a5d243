import type { TapStatus } from "../../../shared/protocol/traffic/api.ts";
import { UserError, usageError } from "../../../shared/util/errors.ts";
import { suggest } from "../../../shared/util/suggest.ts";
import { quoted } from "../../../shared/util/text.ts";
import { parseService } from "../../arguments.ts";
import type { GlobalOptions } from "../../command.ts";
import { requireDaemon } from "../../connect/attach.ts";
import { print } from "../../output/print.ts";
import { warn, withSpinner } from "../../output/terminal.ts";
import { describeTapCounts, describeTapPorts } from "../tap-text.ts";

interface Options extends GlobalOptions {
  "id-or-service"?: string;
  sandbox?: string;
  all?: boolean;
}

export async function run(options: Options): Promise<void> {
  const { "id-or-service": typed, sandbox, all } = options;
  if (typed === undefined && sandbox === undefined && !all) {
    throw usageError("Name the override's id or Service, or add --sandbox or --all.", "See `devtunnel override list`.");
  }
  const named = typed === undefined ? undefined : parseService(typed, options.namespace);
  const { daemon } = await requireDaemon(options);
  const own = (await daemon.call("status", {})).taps.filter(({ kind }) => kind === "override");
  const isNamed = ({ id, ports }: TapStatus): boolean =>
    id === typed ||
    ports.some(({ service, namespace }) => service === named?.service && namespace === (named.namespace ?? namespace));
  const ids = own
    .filter((tap) => (!named || isNamed(tap)) && tap.sandbox === (sandbox ?? tap.sandbox))
    .map(({ id }) => id);
  const asked = typed ?? sandbox;
  if (ids.length === 0 && asked !== undefined) {
    const names = new Set(own.flatMap(({ id, ports }) => [id, ...ports.map(({ service }) => service)]));
    throw new UserError(`You have no override ${quoted(asked)}.`, { hint: suggest(asked, [...names]) });
  }
  const { taps: deleted, warnings } = await withSpinner("Ending the override", () => daemon.call("untap", { ids }));
  await print(options, { deleted, warnings }, (result) =>
    deleted.length > 0
      ? result.deleted.map((tap) => `Ended the override of ${describeTapPorts(tap)}: ${describeTapCounts(tap)}.`)
      : ["You have no overrides."],
  );
  for (const warning of warnings) warn(warning);
}
