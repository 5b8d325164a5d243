import { Argument, Option } from "@commander-js/extra-typings";
import type { AddTapRequest, TapStatus } from "../../../shared/protocol/traffic/api.ts";
import { UserError, usageError } from "../../../shared/util/errors.ts";
import { suggest } from "../../../shared/util/suggest.ts";
import { quoted } from "../../../shared/util/text.ts";
import { parseLocalAddress, parsePortNumber, parseServiceOrWorkload } from "../../arguments.ts";
import { type CommandOptions, defineCommand, flagGroup, type GlobalOptions } from "../../command.ts";
import { requireDaemon } from "../../connect/attach.ts";
import { CONNECTING_FLAGS } from "../../connect/connect-flags.ts";
import { DIVERTING_FLAGS, MATCHING_FLAGS } from "../../intercept/intercept-flags.ts";
import { parseMatching } from "../../intercept/route-flags.ts";
import { print } from "../../output/print.ts";
import { note, warn, withSpinner } from "../../output/terminal.ts";
import { followTap, startTap, withTapSession } from "../tap-session.ts";
import { describeTapCounts, describeTapPorts, tapStartedLines, tapsInNamespace, tapsTable } from "../tap-text.ts";

const LAST_GRPC_CODE = 16;

const ARGUMENTS = [new Argument("[service]", "the Service, as NAME or NAME.NAMESPACE")] as const;

const FLAGS = [
  new Option("--with <address>", "your local server: host:port, :port or port"),
  new Option(
    "--except-status <a,b>",
    "use each local response, unless it has one of these HTTP statuses or gRPC codes",
  ),
  new Option("-d, --detach", "keep the override after this command ends"),
  new Option("--port <port>", "the Service's port, by number or name"),
  MATCHING_FLAGS,
  flagGroup("Overriding a sandbox:", [
    new Option("--sandbox <name>", "take this sandbox's requests"),
    new Option("--workload <name>", "the sandbox's workload"),
    new Option("--workload-port <port>", "that workload's port"),
  ]),
  DIVERTING_FLAGS,
  CONNECTING_FLAGS,
] as const;

type Options = CommandOptions<typeof FLAGS, typeof ARGUMENTS>;

/** The subcommands have no flags of their own. They read these two flags of `override`. */
type SubcommandOptions = GlobalOptions & Pick<Options, "sandbox" | "all">;

export const command = defineCommand({
  description: "Let your local server respond to some requests, and leave the rest to the cluster",
  arguments: ARGUMENTS,
  flags: FLAGS,
  notes:
    'Your server\'s response is used if it has the header "devtunnel-override: true". Otherwise the cluster responds.',
  subcommands: {
    list: defineCommand({
      description: "Show everyone's overrides",
      examples: ["devtunnel override list"],
      run: listOverrides,
    }),
    delete: defineCommand({
      description: "End one of your overrides, those of a --sandbox, or --all",
      arguments: [new Argument("[id-or-service]", "the override's id, or its Service")],
      examples: ["devtunnel override delete products", "devtunnel override delete --all"],
      run: deleteOverrides,
    }),
  },
  examples: [
    "devtunnel override products --with localhost:8000",
    "devtunnel override products --with 8000 --except-status 404,503 --detach",
    "devtunnel override --sandbox pr-482 --workload products --workload-port 8080 --with 8000",
  ],
  run,
});

async function run(options: Options): Promise<void> {
  const { detach: detached = false, port } = options;
  const named = options.service === undefined ? undefined : parseServiceOrWorkload(options.service, options.namespace);
  const sandbox = parseSandbox(options);
  if (options.with === undefined) {
    throw usageError("An override needs a local address to try first.", "Add one, such as --with localhost:8000.");
  }
  const to = parseLocalAddress(options.with);
  const exceptStatus = options.exceptStatus?.split(",").map(parseStatus);
  const matching = parseMatching(options);

  await withTapSession(options, { service: named, wantsNames: true }, async (session) => {
    const services = named ? [{ ...named, namespace: named.namespace ?? session.summary.namespace, port }] : [];
    const { tap, diverted } = await startTap(
      session,
      options,
      { kind: "override", services, sandbox, to, exceptStatus, matching },
      { detached },
    );
    await (detached ? session.keep() : session.commit());
    const counts = exceptStatus
      ? `each response, unless its status is ${exceptStatus.join(" or ")}`
      : 'a response with the header "devtunnel-override: true"';
    await print(options, tap, (shown, paint) =>
      tapStartedLines("Overriding", { tap: shown, diverted }, session.summary, paint, [["Counts", counts]]),
    );
    if (!tap.listening) warn(`Nothing listens on ${tap.to} yet. The cluster responds until your server runs there.`);
    if (detached) return note(`To end it, run \`devtunnel override delete ${tap.id}\`.`);
    note("Press Ctrl-C to stop.");
    const ended = await followTap(session, tap, session.signal, ({ notices }) => notices.forEach(note));
    if (ended.tap) note(`Ended the override of ${describeTapPorts(ended.tap)}: ${describeTapCounts(ended.tap)}.`);
    for (const warning of ended.warnings) warn(warning);
  });
}

function parseSandbox({ service, port, sandbox: name, workload, workloadPort }: Options): AddTapRequest["sandbox"] {
  if (service === undefined && name === undefined) {
    throw usageError("Name a Service to override, or a --sandbox.", "Such as: devtunnel override products --with 8000");
  }
  if ((workload ?? workloadPort) !== undefined && service !== undefined) {
    throw usageError(
      "--workload and --workload-port go with --sandbox, in place of a Service.",
      "A Service takes --port.",
    );
  }
  if (port !== undefined && service === undefined) throw usageError("--port is a Service's. Use --workload-port.");
  if (workloadPort !== undefined && !/^\d+$/.test(workloadPort)) {
    throw usageError(`--workload-port ${quoted(workloadPort)} is not the number of a port.`);
  }
  return name === undefined
    ? undefined
    : { name, workload, port: workloadPort ? parsePortNumber(workloadPort) : undefined };
}

function parseStatus(text: string): number {
  const status = /^\d{1,3}$/.test(text.trim()) ? Number(text) : Number.NaN;
  if (status <= LAST_GRPC_CODE || (status >= 101 && status <= 599)) return status;
  throw usageError(
    `--except-status ${quoted(text)} is not an HTTP status or gRPC code.`,
    "Write it as 404,503. For gRPC, 12 is UNIMPLEMENTED.",
  );
}

async function listOverrides(options: SubcommandOptions): Promise<void> {
  const { daemon } = await requireDaemon(options);
  const { taps } = await daemon.call("list", {});
  const overrides = tapsInNamespace(taps, options.namespace).filter(
    ({ kind, sandbox }) => kind === "override" && sandbox === (options.sandbox ?? sandbox),
  );
  await print(options, { overrides }, (result, paint) =>
    overrides.length > 0 ? tapsTable(result.overrides, paint, { owners: true }) : ["Nobody overrides anything."],
  );
}

async function deleteOverrides(options: SubcommandOptions & { "id-or-service": string | undefined }): Promise<void> {
  const { "id-or-service": typed, sandbox, all } = options;
  if (typed === undefined && sandbox === undefined && !all) {
    throw usageError("Name the override's id or Service, or add --sandbox or --all.", "See `devtunnel override list`.");
  }
  const named = typed === undefined ? undefined : parseServiceOrWorkload(typed, options.namespace);
  const { daemon } = await requireDaemon(options);
  const overrides = (await daemon.call("status", {})).taps.filter(({ kind }) => kind === "override");
  const isNamed = ({ id, ports }: TapStatus): boolean =>
    id === typed ||
    ports.some(({ service, namespace }) => service === named?.service && namespace === (named.namespace ?? namespace));
  const ids = overrides
    .filter((tap) => (!named || isNamed(tap)) && tap.sandbox === (sandbox ?? tap.sandbox))
    .map(({ id }) => id);
  const wanted = typed ?? sandbox;
  if (ids.length === 0 && wanted !== undefined) {
    const names = new Set(overrides.flatMap(({ id, ports }) => [id, ...ports.map(({ service }) => service)]));
    throw new UserError(`You have no override ${quoted(wanted)}.`, { hint: suggest(wanted, [...names]) });
  }
  const { taps: deleted, warnings } = await withSpinner("Ending the override", () => daemon.call("untap", { ids }));
  await print(options, { deleted, warnings }, (result) =>
    deleted.length > 0
      ? result.deleted.map((tap) => `Ended the override of ${describeTapPorts(tap)}: ${describeTapCounts(tap)}.`)
      : ["You have no overrides."],
  );
  for (const warning of warnings) warn(warning);
}
