import { type Command, Help } from "commander";
import { EXAMPLES } from "./examples.ts";

/** The first page of help, in its order, with a line for each command. */
const GROUPS: Record<string, Record<string, string>> = {
  "Reach the cluster:": {
    connect: "Make cluster names work on this machine",
    status: "Check your connection and intercepts",
    disconnect: "Undo connect, and end your intercepts",
    forward: "Forward local ports to a pod, through rollouts",
    proxy: "Serve cluster addresses on local ports, with a key",
  },
  "Run your code in it:": {
    intercept: "Take a Service's requests that carry your key",
    leave: "End one intercept, or all of yours",
    list: "Show everyone's routes",
    run: "Run a command as if it were the workload",
    env: "Print a workload's variables",
    override: "Answer some requests, and leave the rest to the pods",
    enable: "Keep a Service on the agent between intercepts",
    disable: "Undo enable",
  },
  "Share a change:": {
    sandbox: "Fork workloads under one routing key",
    routegroup: "Give several sandboxes one key",
    plugin: "Give each sandbox a database or other resource",
    preview: "Print a link that shows your change in a browser",
    extension: "Write the browser extension that sends a key",
  },
  "Find out what happens:": {
    traffic: "Record requests, then inspect, replay or export them",
    trace: "Show which Services get your key, and which drops it",
    doctor: "Find what is wrong, and say how to mend it",
    cleanup: "Remove what a crash left",
  },
  "Set up for a team:": {
    agent: "Manage devtunnel's one pod in the cluster",
    relay: "Run the server that agents and laptops both dial",
    token: "Say who may use a relay or an exposed agent",
    cluster: "Show the clusters that you can reach",
  },
  "More:": {
    demo: "Try it on a built-in sample cluster",
    completion: "Print the script for Tab in bash, zsh or fish",
    local: "Use Signadot's names for these commands",
    help: "Show a command's help",
  },
};

const ORDER = Object.values(GROUPS).flatMap(Object.keys);

/** Commander would put the groups in the order in which their commands were added. */
const groupItems: Help["groupItems"] = (_, visible, groupOf) => Help.prototype.groupItems(visible, visible, groupOf);

/** Groups the commands, and gives each its examples. Call it once all are added. */
export function arrangeHelp(program: Command): void {
  for (const [heading, summaries] of Object.entries(GROUPS)) {
    for (const command of program.commands) {
      const summary = summaries[command.name()];
      if (summary) command.helpGroup(heading).summary(summary);
    }
  }
  for (const command of [program.commandsGroup("More:"), ...program.commands]) {
    const onlyHoldsOthers = command.commands.length > 0 && command.registeredArguments.length === 0;
    if (onlyHoldsOthers) command.helpCommand("help [command]", "Show a command's help");
  }
  program.configureHelp({ subcommandTerm: (command) => command.name(), groupItems, visibleCommands });
  program.addHelpText("afterAll", ({ command }) => examplesText(examplesOf(command)));
}

function visibleCommands(this: Help, program: Command): Command[] {
  const rank = (command: Command): number => ORDER.indexOf(command.name());
  return Help.prototype.visibleCommands.call(this, program).sort((a, b) => rank(a) - rank(b));
}

export function examplesOf(command: Command): string[] {
  const path = pathOf(command);
  const aliased = EXAMPLES[path.replace(/^local /, "")];
  if (path.startsWith("local ") && aliased) return aliased.map((line) => line.replace("devtunnel", "devtunnel local"));
  return EXAMPLES[path] ?? command.commands.flatMap((each) => examplesOf(each).slice(0, 1));
}

function pathOf(command: Command): string {
  return command.parent ? `${pathOf(command.parent)} ${command.name()}`.trim() : "";
}

export function examplesText(examples: string[]): string {
  const parts = examples.map((example) => example.split(" # "));
  const width = Math.max(...parts.map(([line = "", remark]) => (remark ? line.length : 0)));
  const lines = parts.map(([line = "", remark]) => (remark ? `  ${line.padEnd(width)}  # ${remark}` : `  ${line}`));
  return ["", lines.length === 1 ? "Example:" : "Examples:", ...lines].join("\n");
}
