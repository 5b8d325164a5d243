import type { AddTapRequest } from "../../../shared/protocol/traffic/api.ts";
import { usageError } from "../../../shared/util/errors.ts";
import { quoted } from "../../../shared/util/text.ts";
import { parseLocalAddress, parsePortNumber, parseService } from "../../arguments.ts";
import { type MatchFlags, parseMatching } from "../../intercept/route-flags.ts";
import { print } from "../../output/print.ts";
import { note, warn } from "../../output/terminal.ts";
import { followTap, startTap, type TapFlags, withTapSession } from "../tap-session.ts";
import { describeTapCounts, describeTapPorts, tapStartedLines } from "../tap-text.ts";

interface Options extends TapFlags, MatchFlags {
  service?: string;
  with?: string;
  exceptStatus?: string;
  detach?: boolean;
  port?: string;
  workload?: string;
  workloadPort?: string;
}

const LAST_GRPC_CODE = 16;

export async function run(options: Options): Promise<void> {
  const { detach: detached = false, port } = options;
  const named = options.service === undefined ? undefined : parseService(options.service, options.namespace);
  const sandbox = parseSandbox(options);
  if (options.with === undefined) {
    throw usageError("An override needs a local address to try first.", "Add one, such as --with localhost:8000.");
  }
  const to = parseLocalAddress(options.with);
  const exceptStatus = options.exceptStatus?.split(",").map(parseStatus);
  const matching = parseMatching(options);

  await withTapSession(options, { service: named, wantsNames: true }, async (session) => {
    const services = named ? [{ ...named, namespace: named.namespace ?? session.summary.namespace, port }] : [];
    const tap = await startTap(
      session,
      options,
      { kind: "override", services, sandbox, to, exceptStatus, matching },
      { detached },
    );
    await (detached ? session.keep() : session.commit());
    const counts = exceptStatus
      ? `each answer, unless its status is ${exceptStatus.join(" or ")}`
      : 'an answer with the header "devtunnel-override: true"';
    await print(options, tap, (shown, paint) =>
      tapStartedLines("Overriding", shown, session.summary, paint, [["Counts", counts]]),
    );
    if (!tap.listening) warn(`Nothing listens on ${tap.to} yet. The cluster answers until your server runs there.`);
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
