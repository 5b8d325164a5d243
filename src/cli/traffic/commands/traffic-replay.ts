import { dialLocal, formatAddress } from "../../../shared/host/local-server.ts";
import type { Entry } from "../../../shared/protocol/traffic/recording/format.ts";
import { UserError, usageError } from "../../../shared/util/errors.ts";
import { parseAddress } from "../../arguments.ts";
import { interruption } from "../../interruption.ts";
import { EXIT } from "../../options.ts";
import { counted, shellWord } from "../../output/plain-text.ts";
import { print } from "../../output/print.ts";
import { step, warn } from "../../output/terminal.ts";
import { portOf } from "../../output/wording.ts";
import { defaultIgnores, parseIgnores } from "../diff/ignore.ts";
import { chosenRecording, type RecordingOptions } from "../recording-choice.ts";
import { parseHeader, parseMethods, parseTimeout } from "../replay/order.ts";
import { NOT_CHOSEN } from "../replay/outgoing.ts";
import { replay } from "../replay/replay.ts";
import type { Report } from "../replay/report.ts";
import { replayLines } from "../replay-text.ts";

interface Options extends RecordingOptions {
  to: string;
  diff?: boolean;
  methods?: string;
  header?: string[];
  ignore?: string[];
  defaultIgnores: boolean;
  timeout: string;
}

const PROGRESS_EVERY = 50;

export async function run(options: Options): Promise<void> {
  if (!options.diff && (options.ignore || !options.defaultIgnores)) {
    throw usageError("Nothing is compared without --diff, so there is nothing to ignore.", "Add --diff.");
  }
  const address = parseAddress(options.to);
  const ignores = { own: parseIgnores(options.ignore ?? []), defaults: options.defaultIgnores ? defaultIgnores() : [] };
  const order = {
    methods: parseMethods(options.methods),
    headers: (options.header ?? []).map(parseHeader),
    timeoutMs: parseTimeout(options.timeout),
    diff: options.diff ? ignores : undefined,
    dial: () => dialLocal(address),
  };
  const { folder, entries, warnings } = chosenRecording(options);
  if (options.filter === undefined) assertOneService(entries);

  const [to, signal] = [formatAddress(address), interruption()];
  const report = await step(`Replaying to ${to}`, (progress) => {
    const onProgress = (done: number): void => {
      if (done % PROGRESS_EVERY === 0) progress(`Replaying to ${to}: ${done} of ${entries.length}`);
    };
    return replay({ ...order, folder, entries, signal, onProgress });
  });

  const { replayed, failed, diff } = report;
  const ok = replayed > 0 && failed.length === 0 && (!diff || (diff.same > 0 && diff.different === 0));
  // The text is made from the report itself: two values that differ by an escape must not be shown alike.
  await print(options, { ok, folder, to, ...report, warnings }, (_, paint) => replayLines(report, to, paint));
  advise(report);
  if (!ok) process.exitCode = EXIT.failed;
}

/** Recordings are appended to, and one server seldom stands in for several Services. */
function assertOneService(entries: Entry[]): void {
  const ports = [...new Set(entries.map(portOf))];
  const [first] = entries;
  if (!first || ports.length === 1) return;
  const named = `${ports.slice(0, 5).join(", ")}${ports.length > 5 ? ", …" : ""}`;
  const filter = shellWord(`service:${first.service}.${first.namespace} port:${first.port}`);
  throw usageError(
    `The recording has requests for ${named}, and --to is one server.`,
    `Choose with --filter ${filter}, or send them all with --filter ''.`,
  );
}

function advise({ replayed, failed, skipped, withheld, diff }: Report): void {
  for (const [name, count] of Object.entries(withheld)) {
    const flag = `--header ${shellWord(`${name}=VALUE`)}`;
    warn(`${counted(count, "request")} went without ${name}, which is masked in the recording. Give one with ${flag}.`);
  }
  if (replayed === 0 && failed.length === 0) {
    const byMethod = skipped.some(({ reason }) => reason.endsWith(NOT_CHOSEN));
    const hint = "Name the methods that your server may get again, such as --methods GET,POST, or use --methods all.";
    throw new UserError("Nothing was replayed.", { hint: byMethod ? hint : undefined });
  }
  if (!diff || replayed === 0) return;
  if (diff.same + diff.different === 0) throw new UserError("No answer could be compared.");
  if (diff.different === 0) return;
  for (const text of diff.unusedIgnores) warn(`--ignore ${shellWord(text)} matched no difference.`);
}
