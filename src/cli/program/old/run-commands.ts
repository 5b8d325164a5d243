import { type Command, Option } from "commander";
import { collect, connecting, diverting, matching, runs } from "./command-parts.ts";

// The flags of `env`, `run`, `sandbox get-env` and `sandbox get-files`.

export function addSandboxEnvironmentCommands(sandbox: Command): void {
  printing(inSandbox(sandbox.command("get-env <sandbox>")))
    .description("Print the variables of a sandbox's workload, with the sandbox's changes")
    .action(runs("run", "env"));
  reading(inSandbox(sandbox.command("get-files <sandbox>")))
    .description("Write the files of a sandbox's workload to a folder that only you can read")
    .option("-d, --output-dir <folder>", "a new or empty folder (default: one in devtunnel's state folder)")
    .action(runs("sandbox", "sandbox-get-files"));
}

export function addRunCommands(parent: Command): void {
  const local = ["include", "exclude", "serviceLinks", "secrets", "files", "localPaths", "serviceAccountToken"];
  const run = parent
    .command("run [words...]")
    .usage("[options] [service] -- command...")
    .description("Run a command with a workload's variables and files, and intercept for as long as it lives")
    .option("--to <address>", "where the command listens: host:port, :port or port")
    .option("--port <port[=address]>", "a port of the Service, by number or name; repeatable", collect)
    .option("--from <type/name>", "the workload to stand in for, where the Service selects several")
    .addOption(new Option("--sandbox <name>", "stand in for a sandbox's workload").conflicts(["to", "port", "from"]))
    .option("--workload <name>", "which of the sandbox's workloads")
    .option("-e, --env <name=value>", "set a variable; repeatable", collect)
    .option("--no-files", "do not copy the workload's files");
  choosingVariables(reading(run))
    .addOption(new Option("--in-cluster", "run it in a temporary copy of the pod").conflicts([...local, "sandbox"]))
    .option("--sync <folder:path>", "keep this path in that pod in step with a local folder; repeatable", collect)
    .option("--image <image>", "the image for that pod's container, in place of its own")
    .option("--wait-timeout <time>", "how long that pod may take to start (default: 3m)");
  connecting(diverting(matching(run))).action(runs("run", "run", { keepsRoot: true }));
  printing(parent.command("env <service>"))
    .description("Print the variables of a Service's workload, or of TYPE/NAME")
    .action(runs("run", "env"));
}

function inSandbox(command: Command): Command {
  return command
    .option("--workload <name>", "which of the sandbox's workloads (also --local)")
    .addOption(new Option("-l, --local <name>").hideHelp().conflicts("workload"));
}

function printing(command: Command): Command {
  const formats = ["shell", "dotenv", "json", "powershell"];
  return choosingVariables(reading(command))
    .addOption(new Option("--format <format>", "how to print them (default: shell)").choices(formats))
    .option("--files <folder>", "also write the workload's files, to a new or empty folder");
}

function reading(command: Command): Command {
  return command
    .option("-c, --container <name>", "the container, where the pod has several")
    .option("--no-secrets", "leave out all that comes from Secrets")
    .option("--service-account-token", "have a token of the pod's service account made, for its files");
}

function choosingVariables(command: Command): Command {
  const links = new Option("--service-links <hosts>", "what NAME_SERVICE_HOST and the like hold (default: names)");
  return command
    .option("--include <name>", "take a variable of the container's machine, such as PATH or '*'; repeatable", collect)
    .option("--exclude <name>", "leave out a variable; * stands for any text; repeatable", collect)
    .addOption(links.choices(["names", "addresses", "none"]))
    .option("--local-paths", "point each variable that names a mounted file at its local copy");
}
