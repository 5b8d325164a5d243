import { appendFileSync } from "node:fs";
import { resolve } from "node:path";
import { Argument, Option } from "@commander-js/extra-typings";
import type { TapEvents, TapStatus } from "../../../shared/protocol/traffic/api.ts";
import { RECORDING_FILE_MODE } from "../../../shared/protocol/traffic/recording/folder.ts";
import type { RecordingEntry } from "../../../shared/protocol/traffic/recording/format.ts";
import { messageOf, UserError, usageError } from "../../../shared/util/errors.ts";
import { parseServiceOrWorkload } from "../../arguments.ts";
import { type CommandOptions, collect, defineCommand, flagGroup } from "../../command.ts";
import { YES_FLAG } from "../../connect/connect-flags.ts";
import type { Session } from "../../connect/session.ts";
import { DIVERTING_FLAGS, MATCHING_FLAGS } from "../../intercept/intercept-flags.ts";
import { parseMatching } from "../../intercept/route-flags.ts";
import { NO_PAINT, writeOut } from "../../output/print.ts";
import { note, warn } from "../../output/terminal.ts";
import { pluralize, sanitizeLine, terminalSafeJson } from "../../output/text.ts";
import { defaultRecordingFolder, rememberRecordingFolder } from "../recording/selection.ts";
import { followTap, startTap, withTapSession } from "../tap-session.ts";
import { tapStartedLines } from "../tap-text.ts";

const ARGUMENTS = [new Argument("[service]", "the Service, as NAME or NAME.NAMESPACE")] as const;

const FLAGS = [
  new Option("--port <port>", "record only this port of the Service; repeatable").argParser(collect),
  new Option("--sandbox <name>", "record this sandbox's requests"),
  new Option("--inspect", "show the recording as it grows"),
  YES_FLAG,
  flagGroup("Storing the recording:", [
    new Option("--out-dir <folder>", "where to record (default: in the state folder)"),
    new Option("--clean", "remove the folder's earlier requests"),
    new Option("--short", "only list the requests, and store none").conflicts(["outDir", "clean", "inspect"]),
    new Option("--to-file <file>", "also append each request's description to this file, as a line of JSON"),
    new Option("--keep-credentials", "do not mask Authorization, cookies, tokens and the like"),
    new Option("--mask <header>", "mask this header too; repeatable").argParser(collect),
  ]),
  MATCHING_FLAGS,
  DIVERTING_FLAGS,
] as const;

type Options = CommandOptions<typeof FLAGS, typeof ARGUMENTS>;

export const command = defineCommand({
  description: "Write requests and their responses to disk, until Ctrl-C",
  arguments: ARGUMENTS,
  flags: FLAGS,
  examples: [
    "devtunnel traffic record products # requests with your key",
    "devtunnel traffic record products --all --inspect # everyone's, shown as they come",
    "devtunnel traffic record --sandbox pr-482 --out-dir traffic --clean",
    "devtunnel traffic record products --all --short --to-file requests.jsons",
  ],
  run,
});

async function run(options: Options): Promise<void> {
  const { port: ports = [undefined], clean = false, keepCredentials = false, mask = [] } = options;
  const named = options.service === undefined ? undefined : parseServiceOrWorkload(options.service, options.namespace);
  const sandbox = options.sandbox === undefined ? undefined : { name: options.sandbox };
  if (!named && !sandbox) {
    throw usageError("Name a Service to record, or a --sandbox.", "Such as: devtunnel traffic record products --all");
  }
  if (!named && options.port) throw usageError("--port is a Service's, so name that too.");
  const matching = parseMatching(options);

  await withTapSession(options, { service: named, wantsNames: false }, async (session) => {
    const folder = options.short ? undefined : resolve(options.outDir ?? defaultRecordingFolder());
    const namespace = named?.namespace ?? session.summary.namespace;
    const services = named ? ports.map((port) => ({ ...named, namespace, port })) : [];
    const recording = { folder, clean, keepCredentials, mask };
    append(options.toFile, []);
    const started = await startTap(session, options, { kind: "record", services, sandbox, recording, matching });
    await session.commit();
    if (folder) rememberRecordingFolder(folder);
    note(tapStartedLines("Recording", started, session.summary, NO_PAINT).join("\n"));
    await record(options, session, started.tap);
  });
}

async function record(options: Options, session: Session, tap: TapStatus): Promise<void> {
  const finished = new AbortController();
  const stop = AbortSignal.any([session.signal, finished.signal]);
  const folder = options.inspect ? tap.folder : undefined;
  /** While the inspector has the terminal, notices are kept here until it closes. */
  const notices: string[] = [];
  let totals: TapEvents["totals"] = { recorded: 0, cut: 0, dropped: 0 };

  const onEvents = async (events: TapEvents): Promise<void> => {
    const unlisted =
      events.unlisted > 0 ? [`${pluralize(events.unlisted, "request")} came too fast to be listed.`] : [];
    totals = events.totals;
    append(options.toFile, events.entries);
    notices.push(...events.notices, ...unlisted);
    if (folder) return;
    await list(options, events.entries);
    notices.splice(0).forEach(note);
  };
  const show = async (): Promise<void> => {
    if (!folder) return note("Press Ctrl-C to stop.");
    const { inspectRecording } = await import("../inspector/inspector.ts");
    await inspectRecording({ folder, follow: true, signal: stop, output: options.output }).finally(() =>
      finished.abort(),
    );
  };
  // If the reader of stdout closes the pipe, as `head` does, the recording ends.
  process.stdout.once("error", () => finished.abort());
  const following = followTap(session, tap, stop, onEvents).finally(() => finished.abort());
  const showing = show();
  await Promise.allSettled([following, showing]);
  notices.forEach(note);
  note(summaryOf(totals, tap));
  const [{ warnings }] = await Promise.all([following, showing]);
  for (const warning of warnings) warn(warning);
}

async function list({ output }: Options, entries: RecordingEntry[]): Promise<void> {
  const yaml = output === "yaml" ? (await import("../../output/yaml-text.ts")).yamlText : undefined;
  const render = (entry: RecordingEntry): string =>
    yaml ? yaml([entry]) : `${output === "json" ? terminalSafeJson(entry) : sanitizeLine(lineOf(entry))}\n`;
  await writeOut(entries.map(render).join(""));
}

function lineOf(entry: RecordingEntry): string {
  const { startedAt, method, url, status, grpcStatus, durationMs, answeredBy, request, response } = entry;
  const time = new Date(startedAt).toTimeString().slice(0, 8);
  const outcome = grpcStatus === undefined ? String(status ?? "no response") : `gRPC ${grpcStatus}`;
  const cut = [request.cut, response?.cut].find((why) => why && why !== "omitted");
  const remarks = [
    ...(answeredBy && answeredBy !== "pods" ? [`by ${answeredBy}`] : []),
    ...(cut ? [`cut: ${cut}`] : []),
  ];
  const took = `${Math.round(durationMs)} ms`.padStart(8);
  return `${time}  ${outcome.padEnd(7)} ${took}  ${method} ${url}${remarks.length > 0 ? `  (${remarks.join(", ")})` : ""}`;
}

function append(file: string | undefined, entries: RecordingEntry[]): void {
  if (file === undefined) return;
  try {
    appendFileSync(file, entries.map((entry) => `${terminalSafeJson(entry)}\n`).join(""), {
      mode: RECORDING_FILE_MODE,
    });
  } catch (cause) {
    throw new UserError(`Cannot write to ${file}: ${messageOf(cause)}`, { hint: "Name another --to-file.", cause });
  }
}

function summaryOf({ recorded, cut, dropped }: TapEvents["totals"], { folder, rule }: TapStatus): string {
  const losses = [...(cut > 0 ? [`${cut} cut short`] : []), ...(dropped > 0 ? [`${dropped} more left out`] : [])];
  const count = `${pluralize(recorded, "request")}${losses.length > 0 ? ` (${losses.join(", ")})` : ""}`;
  const summary = folder ? `Recorded ${count} in ${folder}.` : `Saw ${count}.`;
  if (recorded === 0)
    return rule.all ? summary : `${summary} None matched the key ${rule.key}; --all takes everyone's.`;
  return folder
    ? `${summary}\nTo look at ${recorded === 1 ? "it" : "them"}, run \`devtunnel traffic inspect\`.`
    : summary;
}
