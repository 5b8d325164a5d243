import { Option } from "@commander-js/extra-typings";
import { dialLocal, formatAddress } from "../../../shared/host/local-server.ts";
import type { RecordingEntry } from "../../../shared/protocol/traffic/recording/format.ts";
import { UserError, usageError } from "../../../shared/util/errors.ts";
import { parseLocalAddress } from "../../arguments.ts";
import { type CommandOptions, collect, defineCommand, EXIT, flagGroup } from "../../command.ts";
import { servicePortText } from "../../output/phrases.ts";
import { print } from "../../output/print.ts";
import { warn, withSpinner } from "../../output/terminal.ts";
import { pluralize, shellQuote } from "../../output/text.ts";
import { interruptSignal } from "../../process.ts";
import type { ReplayReport } from "../diff/comparison.ts";
import { defaultIgnores, parseIgnores } from "../diff/ignore.ts";
import { loadSelectedRequests, SELECTION_FLAGS } from "../recording/selection.ts";
import { parseMethods, parseReplayHeader, parseReplayTimeout } from "../replay/options.ts";
import { replay } from "../replay/replay.ts";
import { METHOD_NOT_SELECTED } from "../replay/request.ts";
import { replayLines } from "../replay/text.ts";

const FLAGS = [
  new Option("--to <address>", "your server: host:port, :port or port").makeOptionMandatory(),
  new Option("--methods <a,b>", "the methods to send, or all (default: GET,HEAD,OPTIONS); gRPC is POST"),
  new Option("--header <name=value>", "set a header, such as a fresh credential; repeatable").argParser(collect),
  new Option("--timeout <seconds>", "how long to wait for each response").default("30"),
  flagGroup("Comparing responses:", [
    new Option("--diff", "compare each response with the recorded one, and exit with 1 if any differs"),
    new Option("--ignore <pattern>", "a JSON field or header:name that may differ; repeatable").argParser(collect),
    new Option("--no-default-ignores", "also compare headers that usually differ, such as Date and ETag"),
  ]),
  SELECTION_FLAGS,
] as const;

export const replayCommand = defineCommand({
  description: "Send the recorded requests to your server, and show how its responses differ",
  flags: FLAGS,
  examples: [
    "devtunnel traffic replay --to localhost:8000 --diff",
    "devtunnel traffic replay --to 8000 --diff --ignore updatedAt --ignore '$.items[*].id'",
    'devtunnel traffic replay --to 8000 --methods GET,POST --header "authorization=Bearer $TOKEN"',
  ],
  run,
});

const PROGRESS_EVERY = 50;

async function run(options: CommandOptions<typeof FLAGS>): Promise<void> {
  if (!options.diff && (options.ignore || !options.defaultIgnores)) {
    throw usageError("Nothing is compared without --diff, so there is nothing to ignore.", "Add --diff.");
  }
  const address = parseLocalAddress(options.to);
  const ignores = {
    custom: parseIgnores(options.ignore ?? []),
    defaults: options.defaultIgnores ? defaultIgnores() : [],
  };
  const replayOptions = {
    methods: parseMethods(options.methods),
    headers: (options.header ?? []).map(parseReplayHeader),
    timeoutMs: parseReplayTimeout(options.timeout),
    diff: options.diff ? ignores : undefined,
    dial: () => dialLocal(address),
  };
  const { folder, entries, warnings } = loadSelectedRequests(options);
  if (options.filter === undefined) assertOneService(entries);

  const [to, signal] = [formatAddress(address), interruptSignal()];
  const report = await withSpinner(`Replaying to ${to}`, (progress) => {
    const onProgress = (done: number): void => {
      if (done % PROGRESS_EVERY === 0) progress(`Replaying to ${to}: ${done} of ${entries.length}`);
    };
    return replay({ ...replayOptions, folder, entries, signal, onProgress });
  });

  const { replayed, failed, diff } = report;
  const ok = replayed > 0 && failed.length === 0 && (!diff || (diff.same > 0 && diff.different === 0));
  // The text uses the report itself and not the sanitized copy, in which two values that differ only by a control
  // character would look equal.
  await print(options, { ok, folder, to, ...report, warnings }, (_, paint) => replayLines(report, to, paint));
  advise(report);
  if (!ok) process.exitCode = EXIT.failed;
}

/** A recording can hold several Services, because it is appended to. One local server rarely serves them all. */
function assertOneService(entries: RecordingEntry[]): void {
  const ports = [...new Set(entries.map(servicePortText))];
  const [first] = entries;
  if (!first || ports.length === 1) return;
  const named = `${ports.slice(0, 5).join(", ")}${ports.length > 5 ? ", …" : ""}`;
  const filter = shellQuote(`service:${first.service}.${first.namespace} port:${first.port}`);
  throw usageError(
    `The recording has requests for ${named}, and --to is one server.`,
    `Choose with --filter ${filter}, or send them all with --filter ''.`,
  );
}

function advise({ replayed, failed, skipped, withheld, diff }: ReplayReport): void {
  for (const [name, count] of Object.entries(withheld)) {
    const flag = `--header ${shellQuote(`${name}=VALUE`)}`;
    warn(
      `${pluralize(count, "request")} went without ${name}, which is masked in the recording. Give one with ${flag}.`,
    );
  }
  if (replayed === 0 && failed.length === 0) {
    const byMethod = skipped.some(({ reason }) => reason.endsWith(METHOD_NOT_SELECTED));
    const hint = "Name the methods that your server may get again, such as --methods GET,POST, or use --methods all.";
    throw new UserError("Nothing was replayed.", { hint: byMethod ? hint : undefined });
  }
  if (!diff || replayed === 0) return;
  if (diff.same + diff.different === 0) throw new UserError("No response could be compared.");
  if (diff.different === 0) return;
  for (const text of diff.unusedIgnores) warn(`--ignore ${shellQuote(text)} matched no difference.`);
}
