import { Argument, Command, Option } from "commander";
import { VERSION } from "../../../shared/util/package.ts";
import { sanitizeLines } from "../../output/text.ts";
import { collect, connecting, diverting, matching, runs } from "./command-parts.ts";
import { arrangeHelp } from "./help.ts";
import { addPreviewCommands } from "./preview-commands.ts";
import { addForwardCommand, addProxyCommand, withOutboundFlags } from "./reach-commands.ts";
import { addRelayCommands, withEntranceFlags } from "./relay-commands.ts";
import { addRunCommands } from "./run-commands.ts";
import { addSandboxCommands } from "./sandbox-commands.ts";
import { addOverrideCommand, addTraceCommand } from "./tap-commands.ts";
import { addTrafficCommands } from "./traffic-commands.ts";

// Every command and flag. A command's code is a file in commands/, which loads only when that command runs.

export function buildProgram(): Command {
  const program = new Command("devtunnel")
    .description("Develop one service on your laptop against a shared Kubernetes cluster.")
    .version(VERSION, "-V, --version", "print the version")
    .helpOption("-h, --help", "show help")
    .option("--config <file>", "the file that holds your profiles")
    .option("--profile <name>", "the profile to use (also --cluster)")
    .addOption(new Option("--cluster <name>").hideHelp().conflicts("profile"))
    .option("--kubeconfig <file>", "the kubeconfig to use")
    .option("--context <name>", "the kube context to use")
    .option("-n, --namespace <name>", "the namespace to work in")
    .addOption(new Option("-o, --output <format>", "how to print the result").choices(["text"]).default("text"))
    .option("-v, --verbose", "show each step, and an error's stack trace")
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({ outputError: (text, write) => write(sanitizeLines(text).replace(/^error:/, "Error:")) })
    .exitOverride();

  addConnectionCommands(program);
  addInterceptCommands(program);
  addForwardCommand(program);
  addRunCommands(program);
  addSandboxCommands(program);
  addOverrideCommand(program);
  addTrafficCommands(program);
  addTraceCommand(program);
  addPreviewCommands(program);
  addRepairCommands(program);
  addAgentCommands(program.command("agent").description("Manage the agent, devtunnel's one pod in the cluster"));
  addRelayCommands(program);
  program
    .command("demo")
    .description("Try it on a built-in sample cluster: no Kubernetes, no root")
    .option("--once", "check the answers and exit")
    .action(runs("demo", "demo"));
  program
    .command("completion")
    .description("Print the script that completes commands, flags and names at Tab")
    .addArgument(new Argument("<shell>", "your shell").choices(["bash", "zsh", "fish"]))
    .action(runs("completion", "completion"));
  const local = program.command("local").description("The same commands, for scripts written for Signadot");
  addConnectionCommands(local);
  addOverrideCommand(local);
  arrangeHelp(program);
  return program;
}

function addConnectionCommands(parent: Command): void {
  withOutboundFlags(connecting(parent.command("connect")))
    .description("Open the tunnel, and make cluster names work on this machine")
    .option("--foreground", "stay attached, and disconnect at Ctrl-C")
    .action(runs("connect", "connect", { keepsRoot: true }));
  parent
    .command("status")
    .description("Check your connection and intercepts; exits with 3 unless all is well")
    .action(runs("connect", "status"));
  parent
    .command("disconnect")
    .description("Undo all that connect, intercept and forward --detach did; the agent stays")
    .option("--clean-local-sandboxes", "first delete the sandboxes whose local workloads go to this machine")
    .action(runs("connect", "disconnect"));
  addProxyCommand(parent);
}

function addInterceptCommands(parent: Command): void {
  const intercept = parent
    .command("intercept <service>")
    .description("Send the Service's requests that carry your key to this machine")
    .option("--to <address>", "your local server: host:port, :port or port")
    .addOption(new Option("--remote <address>", "answer from the cluster: host:port or pod/name:port").conflicts("to"))
    .option("--mirror", "let the cluster answer, and send your server a copy")
    .option("--sandbox <name>", "with --mirror: copy this sandbox's requests")
    .option("--cleanup", "delete the --remote pod on leaving")
    .option("--port <port[=address]>", "a port of the Service, by number or name; repeatable", collect);
  connecting(diverting(matching(intercept))).action(runs("intercept", "intercept", { keepsRoot: true }));
  parent
    .command("leave [service]")
    .description("End your intercept of a Service, or all of yours")
    .action(runs("intercept", "leave"));
  parent.command("list").description("Show everyone's routes on the agent").action(runs("intercept", "list"));
  diverting(parent.command("enable <service>"))
    .description("Keep a Service on the agent between intercepts")
    .action(runs("intercept", "enable"));
  parent.command("disable <service>").description("Undo enable").action(runs("intercept", "disable"));
}

function addRepairCommands(parent: Command): void {
  parent
    .command("doctor")
    .description("Find what is wrong, and say how to mend it; changes nothing")
    .action(runs("doctor", "doctor"));
  parent
    .command("cleanup")
    .description("Remove what a crash left on this machine, and restore Services whose agent is gone")
    .option("-A, --all-namespaces", "look for such Services in every namespace")
    .addOption(new Option("--local", "leave the cluster alone").conflicts("allNamespaces"))
    .action(runs("doctor", "cleanup", { keepsRoot: true }));
}

function addAgentCommands(agent: Command): void {
  withEntranceFlags(shaping(agent.command("install")))
    .description("Install the agent, or upgrade it to this version")
    .action(runs("admin", "agent-install"));
  agent
    .command("uninstall")
    .description("Restore every diverted Service, and remove the agent")
    .action(runs("admin", "agent-uninstall"));
  agent
    .command("status")
    .description("Show whether the agent runs; exits with 3 unless it is ready")
    .action(runs("admin", "agent-status"));
  withEntranceFlags(shaping(agent.command("manifest")))
    .description("Print the agent's objects, for kubectl apply or Git")
    .action(runs("admin", "agent-manifest"));
  agent
    .command("logs")
    .description("Print the agent's log")
    .option("-f, --follow", "go on printing new lines")
    .option("--tail <lines>", "start with only the last lines")
    .action(runs("admin", "agent-logs"));
}

function shaping(command: Command): Command {
  return command
    .option("--namespaces <a,b>", "serve these namespaces")
    .addOption(new Option("--all-namespaces", "serve every namespace").conflicts("namespaces"))
    .option("--image <image>", "the Node image to run the agent in");
}
