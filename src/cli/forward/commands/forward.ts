import { once } from "node:events";
import { Argument, Option } from "@commander-js/extra-typings";
import { startForward } from "../../../forwarder/forward.ts";
import { listForwards, stopForwards } from "../../../shared/ipc/forwarder-client.ts";
import type { DetachedForward } from "../../../shared/protocol/forwarder/api.ts";
import {
  type ForwardSpec,
  formatForwardTarget,
  parseForwardSpec,
  parseForwardTarget,
} from "../../../shared/protocol/forwarder/forward-spec.ts";
import { UserError, usageError } from "../../../shared/util/errors.ts";
import { defaultStateDir } from "../../../shared/util/files/state-folder.ts";
import { type CommandOptions, collect, defineCommand, flagGroup } from "../../command.ts";
import { type KubeSession, resolveKubeConfig, withKube } from "../../connect/resolve-config.ts";
import { print } from "../../output/print.ts";
import { note, warn } from "../../output/terminal.ts";
import { interruptSignal } from "../../process.ts";
import { spawnForwarder } from "../background-forwards.ts";
import { forwardingLines, forwardsText, stoppedForwardLines } from "../forward-text.ts";

/** These flags apply only when a forward is started. */
const STARTING_FLAGS = ["address", "podRunningTimeout", "detach"];

const ARGUMENTS = [new Argument("[arguments...]", "the pod, Service or workload, and then its ports")] as const;

const FLAGS = [
  new Option("-l, --selector <selector>", "choose the pod by its labels, in place of TYPE/NAME"),
  new Option("--address <a,b>", "where to listen: IP addresses or localhost (default: localhost)").argParser(collect),
  new Option("--pod-running-timeout <time>", "how long to wait for a pod at the start (default: 1m)"),
  flagGroup("Background forwards:", [
    new Option("-d, --detach", "keep forwarding in the background"),
    new Option("--list", "show the background forwards").conflicts([...STARTING_FLAGS, "selector", "stop"]),
    new Option("--stop", "end background forwards: by local port, by TYPE/NAME, or all").conflicts(STARTING_FLAGS),
  ]),
] as const;

type Options = CommandOptions<typeof FLAGS, typeof ARGUMENTS>;

export const command = defineCommand({
  description: "Forward local ports to a pod as kubectl does, and follow it through rollouts",
  arguments: ARGUMENTS,
  flags: FLAGS,
  usage: "[options] TYPE/NAME [LOCAL:]REMOTE...",
  examples: [
    "devtunnel forward svc/web 8080:80 # localhost:8080 reaches its port 80",
    "devtunnel forward deploy/db 5432 :metrics # the second on any free local port",
    "devtunnel forward -l app=web 8080:http --detach",
    "devtunnel forward --stop 8080",
  ],
  run,
});

async function run(options: Options): Promise<void> {
  if (options.list) return list(options);
  if (options.stop) return stop(options);
  const parsed = parseForwardSpec({ ...options, words: options.arguments });
  const signal = interruptSignal();
  const config = await resolveKubeConfig(options);
  const spec = { ...parsed, namespace: config.target.namespace };
  await withKube(config, (kube) => (options.detach ? detach : runInForeground)(options, kube, spec, signal), signal);
}

async function runInForeground(
  options: Options,
  { client }: KubeSession,
  spec: ForwardSpec,
  signal: AbortSignal,
): Promise<void> {
  process.title = `devtunnel forward ${formatForwardTarget(spec.subject)}`;
  const accepted = (port: number): void => {
    if (options.output === "text") process.stdout.write(`Handling connection for ${port}\n`);
  };
  const forward = await startForward(client, spec, { log: note, accepted }, signal);
  await print(options, forward.report(), forwardingLines);
  if (!signal.aborted) await once(signal, "abort");
  forward.close();
}

async function detach(options: Options, kube: KubeSession, spec: ForwardSpec, signal: AbortSignal): Promise<void> {
  const { forwards, failures } = await spawnForwarder(kube, [spec], signal);
  const [forward] = forwards;
  if (!forward) throw new UserError(failures[0]?.message ?? "The forward was stopped.", { hint: failures[0]?.hint });
  await print(options, forward, forwardingLines);
  note(`It goes on in the background. To end it, run \`devtunnel forward --stop ${forward.ports[0]?.local}\`.`);
}

async function list(options: Options): Promise<void> {
  if (options.arguments.length > 0) throw usageError("--list takes no arguments.");
  const { forwards, frozen } = await listForwards(defaultStateDir());
  await print(options, { forwards }, (shown, paint) =>
    forwards.length + frozen.length > 0
      ? forwardsText({ ...shown, frozen }, paint)
      : ["No forwards in the background."],
  );
}

async function stop(options: Options): Promise<void> {
  const { selector, namespace, context } = options;
  const names = options.arguments.map((word) =>
    /^\d+$/.test(word) ? word : formatForwardTarget(parseForwardTarget(word)),
  );
  if (selector !== undefined) names.push(`-l ${selector}`);
  const isNamed = ({ target, ports }: DetachedForward, name: string): boolean =>
    target === name || ports.some(({ local }) => String(local) === name);
  const isSelected = (forward: DetachedForward): boolean =>
    (names.length === 0 || names.some((name) => isNamed(forward, name))) &&
    forward.namespace === (namespace ?? forward.namespace) &&
    forward.context === (context ?? forward.context);
  const isAll = names.length === 0 && !namespace && !context;
  const { forwards: stopped, frozen } = await stopForwards(defaultStateDir(), isAll ? undefined : isSelected);
  const unknown = names.find((name) => !stopped.some((forward) => isNamed(forward, name)));
  if (stopped.length > 0 || unknown === undefined) {
    await print(options, { stopped }, (done) =>
      stopped.length > 0 ? stoppedForwardLines(done.stopped) : ["Nothing to stop."],
    );
  }
  for (const pid of isAll ? frozen : []) warn(`The forward in process ${pid} did not respond, and was killed.`);
  if (unknown === undefined) return;
  throw new UserError(`No forward in the background ${/^\d/.test(unknown) ? "listens on" : "goes to"} ${unknown}.`, {
    hint: "`devtunnel forward --list` shows them.",
  });
}
