import type { TapReport } from "../../../shared/protocol/traffic/taps.ts";
import type { DiversionReport, RouteReport } from "../../../shared/protocol/tunnel/messages.ts";
import { type CommandOptions, defineCommand } from "../../command.ts";
import { requireDaemon } from "../../connect/attach.ts";
import {
  matcherFlagsText,
  paintState,
  routesTable,
  servicePortText,
  serviceText,
  warningLine,
} from "../../output/phrases.ts";
import { type Paint, print } from "../../output/print.ts";
import { viaText } from "../../output/via-text.ts";
import { tapsInNamespace, tapsTable } from "../../traffic/tap-text.ts";

interface ListOutput {
  routes: RouteReport[];
  diversions: DiversionReport[];
  taps: TapReport[];
}

type Options = CommandOptions<[]>;

export const command = defineCommand({
  description: "Show everyone's routes on the agent",
  examples: ["devtunnel list", "devtunnel list -n shop -o json"],
  run,
});

async function run(options: Options): Promise<void> {
  const { daemon } = await requireDaemon(options);
  const { routes, diversions, taps } = await daemon.call("list", {});
  const wanted = ({ namespace }: { namespace: string }): boolean => namespace === (options.namespace ?? namespace);
  const keyed = routes.filter(wanted).map((route) => ({ ...route, key: route.rule.key }));
  await print(
    options,
    { routes: keyed, diversions: diversions.filter(wanted), taps: tapsInNamespace(taps, options.namespace) },
    render,
  );
}

function render({ routes, diversions, taps }: ListOutput, paint: Paint): string[] {
  const rows = routes.map((route) => [
    servicePortText(route),
    route.mine ? `${route.owner} (you)` : route.owner,
    route.rule.key,
    route.to,
    viaText(route),
    paintState(route.state, paint),
    `${route.matched} of ${route.seen}`,
    matcherFlagsText(route.rule),
  ]);
  const heading = ["SERVICE", "OWNER", "KEY", "TO", "VIA", "STATE", "REQUESTS"];
  const enabled = diversions
    .filter((diversion) => diversion.enabled)
    .map((each) => `${serviceText(each)} via ${viaText(each)}`);
  return [
    ...(rows.length > 0 ? routesTable(heading, rows, paint) : ["Nobody intercepts anything."]),
    ...(taps.length > 0 ? ["", ...tapsTable(taps, paint, { owners: true })] : []),
    ...(enabled.length > 0 ? ["", `Enabled: ${enabled.join(", ")}`] : []),
    ...diversions.flatMap((each) => (each.reason ? [warningLine(`${serviceText(each)}: ${each.reason}`, paint)] : [])),
  ];
}
