import { Argument, Option } from "@commander-js/extra-typings";
import { parsePortFlags } from "../../arguments.ts";
import { type CommandOptions, collect, defineCommand, flagGroup } from "../../command.ts";
import { CONNECTING_FLAGS } from "../../connect/connect-flags.ts";
import { dropRootKeepingHelper } from "../../connect/root/privileges.ts";
import { DIVERTING_FLAGS, MATCHING_FLAGS } from "../../intercept/intercept-flags.ts";
import { interruptSignal } from "../../process.ts";
import { READING_FLAGS, VARIABLE_FLAGS } from "../environment-flags.ts";
import { prepareConnection } from "../run-connection.ts";
import { runHere } from "../run-here.ts";
import { parseRun } from "../run-options.ts";

/** These flags apply only to a command that runs on this machine. */
const LOCAL_ONLY_FLAGS = [
  "include",
  "exclude",
  "serviceLinks",
  "secrets",
  "files",
  "localPaths",
  "serviceAccountToken",
];

const ARGUMENTS = [new Argument("[words...]", "a Service or TYPE/NAME if any, and then the command after --")] as const;

const FLAGS = [
  new Option("--to <address>", "where the command listens: host:port, :port or port"),
  new Option("--port <port[=address]>", "a port of the Service, by number or name; repeatable").argParser(collect),
  new Option("-e, --env <name=value>", "set a variable; repeatable").argParser(collect),
  new Option("--no-files", "do not copy the workload's files"),
  flagGroup("Choosing the workload:", [
    new Option("--from <type/name>", "the workload to stand in for, if the Service selects several"),
    new Option("--sandbox <name>", "stand in for a sandbox's workload").conflicts(["to", "port", "from"]),
    new Option("--workload <name>", "which of the sandbox's workloads"),
  ]),
  READING_FLAGS,
  VARIABLE_FLAGS,
  flagGroup("Running in the cluster:", [
    new Option("--in-cluster", "run the command in a temporary copy of the pod").conflicts([
      ...LOCAL_ONLY_FLAGS,
      "sandbox",
    ]),
    new Option("--sync <folder:path>", "keep a path in that pod in sync with a local folder; repeatable").argParser(
      collect,
    ),
    new Option("--image <image>", "the image for that pod's container, in place of its own"),
    new Option("--wait-timeout <time>", "how long that pod may take to start (default: 3m)"),
  ]),
  MATCHING_FLAGS,
  DIVERTING_FLAGS,
  CONNECTING_FLAGS,
] as const;

type Options = CommandOptions<typeof FLAGS, typeof ARGUMENTS>;

export const command = defineCommand({
  description: "Run a command with a workload's variables and files, and intercept for as long as it runs",
  arguments: ARGUMENTS,
  flags: FLAGS,
  usage: "[options] [service] -- command...",
  examples: [
    "devtunnel run products --to 8000 -- npm start # its variables, files and your requests",
    "devtunnel run products -- npm run migrate # without intercepting",
    "devtunnel run products --in-cluster --sync .:/app -- node --watch server.js",
  ],
  run,
});

async function run(options: Options): Promise<void> {
  // A command that runs in the cluster needs no cluster names on this machine, so it never asks for sudo. If the user
  // ran it with sudo anyway, the connection gets the names as usual.
  const unprivileged = options.unprivileged || (options.inCluster && process.getuid?.() !== 0);
  const parsed = parseRun(options, process.argv);
  const ports = parsed.intercepted && !options.inCluster ? parsePortFlags(options.port ?? [], options.to) : [];

  const getHelper = await dropRootKeepingHelper(unprivileged);
  const started = new AbortController();
  const signal = interruptSignal({ until: started.signal });
  const context = {
    pendingConnection: await prepareConnection(parsed, getHelper, signal),
    signal,
    handOverSignals: () => started.abort(),
  };
  process.exitCode = await (options.inCluster
    ? (await import("../run-in-cluster.ts")).runInCluster(parsed, context)
    : runHere(parsed, ports, context));
}
