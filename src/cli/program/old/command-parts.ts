import { type Command, Option } from "commander";
import { usageError } from "../../../shared/util/errors.ts";
import { setVerbose } from "../../output/terminal.ts";

// What the files that declare commands have in common.

/**
 * Makes an action of a command's file, which loads only when that command runs. Under sudo it runs as the invoking
 * user; one that `keepsRoot` must give root up itself, as its first step.
 */
export function runs(feature: string, file: string, { keepsRoot = false } = {}): (this: Command) => Promise<void> {
  return async function (this: Command): Promise<void> {
    const { cluster, ...flags } = this.optsWithGlobals();
    const named = this.registeredArguments.map((argument, index) => [argument.name(), this.processedArgs[index]]);
    if (flags.output === "markdown" && !["preview", "sandbox-get", "routegroup-get"].includes(file)) {
      throw usageError("Only `preview`, `sandbox get` and `routegroup get` print markdown.", "Use text, json or yaml.");
    }
    setVerbose(flags.verbose === true);
    if (!keepsRoot && process.getuid?.() === 0) (await import("../../connect/root/privileges.ts")).dropRoot();
    const { run } = await import(`../../${feature}/commands/${file}.ts`);
    await run({ profile: cluster, ...flags, ...Object.fromEntries(named) });
  };
}

/** Reads a flag that may be repeated. */
export function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

export const YES = ["-y, --yes", "install a missing agent without asking"] as const;

export function connecting(command: Command): Command {
  return command.option("--unprivileged", "use no root: cluster names then work only through the proxy").option(...YES);
}

export function matching(command: Command): Command {
  return command
    .option("--key <key>", "the routing key, in place of your own")
    .option("--header <name=value>", "also take requests with this header; repeatable", collect)
    .option("--cookie <name=value>", "also take requests with this cookie; repeatable", collect)
    .option("--query <name=value>", "also take requests with this query parameter; repeatable", collect)
    .option("--path <prefix>", "also take requests below this path; repeatable", collect)
    .option("--client-ip <cidr>", "also take requests from these addresses; repeatable", collect)
    .addOption(new Option("--match <how>", "how many matchers must hold").choices(["any", "all"]).default("any"))
    .option("--all", "take all that no other route takes, also where it is not HTTP");
}

export function diverting(command: Command): Command {
  return command
    .addOption(viaOption())
    .option("--force", "go ahead where diverting changes who may call the Service, or which pod a caller gets")
    .option("--restart", "then roll the Service's pods once, so that callers with old connections dial again")
    .option("--no-restart", "do not offer that")
    .option("--no-check-callers", "do not look into pods for callers that bypass the agent or cannot reach it");
}

export function viaOption(): Option {
  return new Option("--via <way>", "how to divert the Service; in a mesh: --via istio").choices([
    "selector",
    "slices",
    "istio",
    "gateway",
  ]);
}
